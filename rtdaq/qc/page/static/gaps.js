// How much is covered, and the list of gaps.

import { $, digits, element, fixed, setChildren, setText } from "./dom.js";

const area = (m2) => `${m2 < 100 ? digits(m2, 2) : Math.round(m2).toLocaleString("en")} m²`;

/** Rounded down, so that 100% is never shown of a site with a gap. */
export function coverageText({ covered_share, count, area_m2 }) {
  const gaps = count ? `${count.toLocaleString("en")} gap${count > 1 ? "s" : ""}, ${area(area_m2)}` : "No gaps";
  return covered_share == null ? gaps : `${(Math.min(Math.floor(1000 * covered_share + 1e-6), count ? 999 : 1000) / 10).toFixed(1)}% covered\n${gaps}`;
}

export function showGaps(summary, goTo) {
  const largest = summary?.largest ?? [];
  const rows = largest.map((gap) => [area(gap.area_m2), ...gap.place.map((metres) => fixed(metres, 1))]);
  // The rows are kept, and only their text changes, or a finger could never land on one while the cart moves.
  setChildren($("gap-rows"), rows.map((_, index) => index), () => element("tr", "", ...rows[0].map(() => element("td", ""))));
  rows.forEach((cells, index) => {
    const row = $("gap-rows").children[index];
    cells.forEach((text, column) => setText(row.children[column], text));
    row.onclick = () => goTo(largest[index].place);
  });
  const more = (summary?.count ?? 0) - rows.length;
  setText($("gap-note"), more ? `${more} smaller ones are on the map.` : rows.length ? "Tap a gap to be guided to it." : "No gaps.");
}
