"""Influenza in a boarding school (British Medical Journal, 4 March 1978): an epidemic, read as counts.

    python examples/boarding_school.py flu.csv

The file has the columns date and in_bed. docs/architecture.md says where to get it.
"""

import argparse

import casgrey as cg

BOYS = 763


def epidemic(distribution):
    m = cg.Model("BoardingSchool")
    beta, gamma = m.parameter("beta", 1, min=0, unit="1/d"), m.parameter("gamma", 0.2, min=0, unit="1/d")
    susceptible, ill = m.state("S", BOYS - 1, fixed=True), m.state("I", 1, fixed=True)
    m.der(susceptible, -beta * susceptible * ill / BOYS)
    m.der(ill, beta * susceptible * ill / BOYS - gamma * ill)
    m.output("in_bed", ill, distribution=distribution)
    m.variable("R0", beta / gamma, description="basic reproduction number")
    return m


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file")
    data = cg.read_data(parser.parse_args(argv).file, time_unit="d", t0=-1)  # the first case came a day earlier
    fits = {name: cg.fit(epidemic(name), data) for name in ("normal", "poisson", "negative_binomial")}
    print(fits["negative_binomial"], end="\n\n")
    print(cg.compare(fits), end="\n\n")
    for name, fit in fits.items():
        estimate, _, lower, upper = fit.derived("R0").loc["R0"]
        print(f"R0 is {estimate:.2f} ({lower:.2f} to {upper:.2f}) with {name} readings.")
    return fits


if __name__ == "__main__":
    main()
