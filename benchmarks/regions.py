"""A synthetic country whose regions all infect each other: `python regions.py 31 > 31.toml`."""

import sys

import numpy as np

# By separate Radau collocation, good to 2e-6.
OPTIMA = {3: 1.934107e7, 10: 5.714740e7, 31: 1.990418e8}


def regions(count, seed=1):
    """The keys of the problem. Imported infection does not grow with the number of regions."""
    random = np.random.default_rng(seed)
    people = random.uniform(6e5, 6e6, count).round()
    mixing = random.uniform(0, 0.03, (count, count)) * 3 / count
    mixing[np.diag_indices(count)] = random.uniform(0.25, 0.4, count)
    effort = "0.1 * w[i]^2 + 0.5 * theta[i]^2 + 0.1 * v[i]^2"
    return {
        "title": f"A synthetic country of {count} regions",
        "time_unit": "day",
        "horizon": 120,
        "infected": ["Iu", "Ik"],
        "groups": {"region": [f"r{k}" for k in range(1, count + 1)]},
        "parameters": {
            "N[region]": people.tolist(),
            "alpha[region, region]": mixing.round(5).tolist(),
        },
        "compartments": {
            "S[region]": "0.999 * N",
            "Iu[region]": "0.001 * N",
            "Ik[region]": 0,
            "R[region]": 0,
        },
        "controls": {
            "w[region]": {"max": 0.7},
            "theta[region]": {"max": 0.2},
            "v[region]": {"max": 0.2},
        },
        "definitions": {"force[i]": "sum(alpha[i, j] * Iu[j] / N[j] for j in region)"},
        "flows": {
            "infection": "S[i] -> Iu[i] : (1 - w[i]) * force[i] * S[i]",
            "onset": "Iu[i] -> Ik[i] : (0.14 + theta[i]) * Iu[i]",
            "recovery": "Ik[i] -> R[i] : (0.1 + v[i]) * Ik[i]",
        },
        "objective": {
            "minimize": f"integral(sum(Iu[i] + Ik[i] + N[i] * ({effort}) for i in region))"
        },
    }


def regions_toml(count):
    import tomli_w  # the peers' environment does not have it

    return tomli_w.dumps(regions(count))


def regions_file(count, folder):
    path = folder / f"{count}-regions.toml"
    path.write_text(regions_toml(count), "utf-8")
    return path


if __name__ == "__main__":
    print(regions_toml(int(sys.argv[1])))
