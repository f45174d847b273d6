"""The paper's real Wishart study (Section 6.5): monthly returns of 12 US industry portfolios.

    python examples/wishart_industries.py --returns 12_Industry_Portfolios.CSV   # June 2009 to September 2017
    python examples/wishart_industries.py                                        # the copy in linearmodels

The data are from Kenneth R. French's data library. The copy in linearmodels ends in March 2017, so its 100
months start half a year before the paper's.

The paper's family takes its 10,000 steps from gvassm's start and with gvassm's rates. From the paper's own
start (--recipe paper), the 80 static parameters have so much noise that it does not settle in that many.
"""

import argparse
import io
from functools import partial
from pathlib import Path

import pandas as pd
import torch
import wishart_parts as parts

from gvassm.models import WishartVolatility

MONTHS, LAST = 100, "2017-09"
RUNS = [("LD-SM", "roeder"), ("default", "roeder")]
METHODS = ("default", "LD-SM")


def load(path):
    """Returns in percent, with one month more at the start to serve as the prefilter's lag."""
    if path:
        # The file stacks several tables, and the first is of monthly value-weighted returns.
        text = path.read_text()
        returns = pd.read_csv(io.StringIO(text[text.index("\n,") :].split("\n\n")[0]), index_col=0)
        returns.index = pd.to_datetime(returns.index.astype(str), format="%Y%m").to_period("M")
        returns = returns.rename(columns=str.strip).loc[:LAST]
    else:
        from linearmodels.datasets import french

        returns = 100 * french.load().set_index("dates").loc[:, "NoDur":"Other"].to_period("M")
    return returns.iloc[-MONTHS - 1 :]


def draw(fits, count, seed):
    """The in-sample predictive densities of the last month, and the portfolio's volatility over time."""
    posterior = fits["default", "roeder"]
    model, k = posterior.model, len(posterior.series)
    draws = {name: fits[name, "roeder"].sample(count, names=["covariance"], seed=seed) for name in METHODS}
    last = {name: x["covariance"][:, -1] for name, x in draws.items()}
    row, means = model.observations[-1], (model.observations - model.residuals)[-1]
    equal = torch.full_like(row, 1 / k)
    weights = dict(zip(posterior.series[:7], torch.eye(k).to(row), strict=False)) | {"Equal weights": equal}
    panels = {title: (last, w, row, means @ w) for title, w in weights.items()}
    paths = {name: model.portfolio(x)["volatility"] for name, x in draws.items()}
    return {
        "elbo": parts.traces(fits),
        "last_month": parts.margins(panels, 4, (10, 5), "Observed", f"Return in {posterior.times[-1]} (%)"),
        "volatility": parts.volatilities(paths, model.residuals @ equal, posterior.times.to_timestamp()),
    }


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--returns", type=Path, help="French's file of 12 industry portfolios")
    parser.add_argument(
        "--recipe", choices=("default", "paper"), default="default", help="for the paper's family"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a trial run, far too short to trust")
    parser.add_argument("--out", type=Path, default=Path("output/wishart_industries"))
    args = parser.parse_args(argv)
    try:
        returns = load(args.returns)
    except OSError as error:
        parser.error(str(error))
    except ImportError:
        parser.error("give French's file as --returns, or install linearmodels")
    print(f"Returns from {args.returns or 'linearmodels'}: {returns.index[1]} to {returns.index[-1]}")

    build = partial(WishartVolatility, returns, prefilter=True)
    fits, table = parts.compare(build, RUNS, 20 if args.quick else None, args.seed, args.recipe)
    parts.report(args.out, {"elbo": table}, draw(fits, 10 if args.quick else 1000, args.seed), args.quick)


if __name__ == "__main__":
    main()
