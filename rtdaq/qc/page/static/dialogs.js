// What the page's questions share.

for (const button of document.querySelectorAll("dialog .cancel")) button.onclick = () => button.closest("dialog").close("");

/** Resolves to the value of the button that was pressed, which is empty if the operator backs out. */
export function ask(dialog) {
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue)));
}

/** A tablet's keypad may have only a decimal comma. Null if nothing was typed. */
export const numberIn = (input) => (input.value.trim() ? Number(input.value.replace(",", ".")) : null);
