"""The cost of redrawing a strip chart, in those plot libraries that are installed: uplot-python, plotly and bokeh."""

from importlib.util import find_spec
from pathlib import Path

from harness.browser import chromium

_UPDATES = 40
# By package: its scripts, and code that makes a chart in `box` and returns the function that gives it new data.
_LIBRARIES = {
    "uplot": (
        ["static/uPlot.iife.js"],
        """const series = [{}, {stroke: "red"}, {stroke: "blue"}];
        const chart = new uPlot({width: 600, height: 300, scales: {x: {time: false}}, series}, [x, x, x], box);
        return (a, b) => chart.setData([x, a, b]);""",
    ),
    "plotly": (
        ["package_data/plotly.min.js"],
        """const [layout, options] = [{width: 600, height: 300}, {staticPlot: true}];
        return (a, b) => Plotly.react(box, [a, b].map((y) => ({x, y, mode: "lines"})), layout, options);""",
    ),
    "bokeh": (
        [f"server/static/js/bokeh{part}.min.js" for part in ("", "-gl", "-widgets", "-tables", "-api")],
        """const source = new Bokeh.ColumnDataSource({data: {x, a: x, b: x}});
        const chart = Bokeh.Plotting.figure({width: 600, height: 300, tools: []});
        for (const field of "ab") chart.line({field: "x"}, {field}, {source});
        await Bokeh.Plotting.show(chart, box);
        return (a, b) => { source.data = {x, a, b}; };""",
    ),
}
_DRIVE = """async (updates) => {
    const trace = (n) => x.map((t) => Math.sin((t + n) / 200) + Math.random() / 50);
    for (let n = 0; n < updates; n++) {
        await update(trace(n), trace(n + 300));
        for (const _ of [1, 2]) await new Promise(requestAnimationFrame);
    }
}"""


def main() -> None:
    print("Two traces of 3000 points, in processor time of the page's thread")
    with chromium() as browser:
        for package, (scripts, setup) in _LIBRARIES.items():
            spec = find_spec(package)
            if spec is None or spec.origin is None:
                print(f"{package:7} is not installed")
                continue
            paths = [Path(spec.origin).parent / script for script in scripts]
            with browser.new_page() as page:
                page.set_content("<div id=box></div>")
                session = page.context.new_cdp_session(page)
                session.send("Performance.enable", {"timeDomain": "threadTicks"})
                for path in paths:
                    page.add_script_tag(path=path)
                page.evaluate("() => { window.x = Array.from({length: 3000}, (_, n) => n); }")
                page.evaluate(f"async () => {{ window.update = await (async () => {{ {setup} }})(); }}")
                busy_s = []
                for updates in (1, _UPDATES):
                    page.evaluate(_DRIVE, updates)
                    metrics = session.send("Performance.getMetrics")["metrics"]
                    busy_s += [metric["value"] for metric in metrics if metric["name"] == "TaskDuration"]
            size_kb = sum(path.stat().st_size for path in paths) / 1e3
            update_ms = 1e3 * (busy_s[1] - busy_s[0]) / _UPDATES
            print(f"{package:7} {size_kb:6.0f} kB, start {1e3 * busy_s[0]:5.0f} ms, update {update_ms:5.1f} ms")


if __name__ == "__main__":
    main()
