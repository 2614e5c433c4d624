"""The chart in docs/performance.md."""

from matplotlib.figure import Figure


def draw(costs, uses, path):
    bars = {
        f"machine_auth, each token used {count}\u00d7": cost
        for count, cost in zip(uses, costs["machine_auth"], strict=True)
    }
    bars |= {name: row[0] for name, row in costs.items() if name != "machine_auth"}
    names = sorted(bars, key=bars.get, reverse=True)
    figure = Figure(figsize=(7.5, 3.6), layout="constrained")
    axes = figure.subplots()
    colours = ["#1f6feb" if name.startswith("machine_auth") else "#9aa4af" for name in names]
    axes.bar_label(
        axes.barh(names, [bars[name] for name in names], color=colours), fmt="%.1f", padding=3
    )
    axes.set_xlabel("Microseconds per request (less is better)")
    axes.spines[["top", "right"]].set_visible(False)
    axes.margins(x=0.08)
    figure.savefig(path, dpi=110)
