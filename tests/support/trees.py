"""Branched networks of any size, with a catalogue for them."""

import numpy as np

DIAMETERS_MM = (80, 100, 150, 200, 250, 300, 400, 500, 600, 800, 1000, 1200)


def write_tree(
    folder,
    pipes,
    seed=0,
    formula="H-W",
    diameters_mm=DIAMETERS_MM,
    extra="",
    source_m=100,
    reach=0.5,
):
    """Returns the paths of the model and of the catalogue."""
    rng, roughness = np.random.default_rng(seed), {"H-W": 130, "D-W": 0.1, "C-M": 0.011}[formula]
    most_lps = min(25, 1500 / pipes)
    junctions, links = [], []
    for n in range(1, pipes + 1):
        parent = rng.integers(min(int(n * (1 - reach)), n - 1), n)
        junctions.append(f"N{n} {rng.uniform(0, 30):.1f} {rng.uniform(0.1, 1) * most_lps:.2f}")
        ends = f"N{parent} N{n}" if rng.random() < 0.8 else f"N{n} N{parent}"
        links.append(f"P{n} {ends} {rng.uniform(100, 900):.0f} 1 {roughness} {rng.integers(3)}")
    (model := folder / "tree.inp").write_text(
        "\n".join(["[JUNCTIONS]", *junctions, "[RESERVOIRS]", f"N0 {source_m}", "[PIPES]", *links])
        + f"\n[OPTIONS]\nUnits LPS\nHeadloss {formula}\n{extra}\n[END]\n"
    )
    rows = "".join(f"{mm},{5 + 0.012 * mm**1.5:.2f}\n" for mm in diameters_mm)
    (catalogue := folder / "catalogue.csv").write_text(f"diameter_mm,cost_eur_per_m\n{rows}")
    return model, catalogue
