"""The figures behind the plots and the tables, found once and within a budget of memory."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gvassm._core.memory import require_memory
from gvassm._modeling.description import Description
from gvassm._posterior.chains import ChainDraws
from gvassm._posterior.posterior import Posterior, result_of
from gvassm._posterior.result import Result

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_NUMBERS_HELD = 2**25
_FEWEST_DRAWS, _DRAWS_OF_A_PANEL, _MOST_DRAWS = 50, 500, 1000


class Band(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray  # (len(LEVELS), ...)

    @classmethod
    def of(cls, draws: Tensor | np.ndarray) -> "Band":
        """From draws (n, rows, ...), some rows at a time, since sorting makes a copy."""
        values = draws.cpu().numpy() if isinstance(draws, Tensor) else draws
        pieces = np.array_split(values, min(values.shape[1], 1 + values.size // 2**22), axis=1)
        with np.errstate(over="ignore", invalid="ignore"):
            return cls(
                np.concatenate([x.mean(0, dtype=float) for x in pieces]),
                np.concatenate([x.std(0, dtype=float, ddof=1) for x in pieces]),
                np.concatenate([np.quantile(x, LEVELS, axis=0) for x in pieces], axis=1),
            )

    def column(self, k: int | slice) -> "Band":
        return Band(*(part[..., k] for part in self))


def affordable_draws(numbers_a_draw: int, most: int = _DRAWS_OF_A_PANEL) -> int:
    return int(np.clip(_NUMBERS_HELD // numbers_a_draw, _FEWEST_DRAWS, most))


def forecast_draws(unknowns: int) -> int:
    """Each forecast starts from a draw of the whole posterior, which takes long for a large panel."""
    return max(200, affordable_draws(unknowns // 4 + 1, _MOST_DRAWS))


class Digest(Posterior):
    """A posterior that remembers what it has worked out, so that many plots can share the work."""

    def __init__(self, result: Result) -> None:
        self._result = self.result = result
        self.layout = result.layout
        self.description = Description() if result.joint is None else result.joint.describe()
        self.intensity, self.has_covariance = self.description.intensity, self.description.has_covariance

    @classmethod
    def of(cls, posterior: Posterior) -> "Digest":
        return posterior if isinstance(posterior, cls) else cls(result_of(posterior))

    @cached_property
    def observed(self) -> np.ndarray:
        return self.observations.cpu().numpy()

    @cached_property
    def holds_counts(self) -> bool:
        seen = self.observed[~np.isnan(self.observed)]
        return bool(((seen >= 0) & (seen % 1 == 0)).all())

    @cached_property
    def _exact(self) -> dict[str, Band]:
        return {}

    def exact(self, name: str) -> Band:
        """The marginals of the state or the auxiliary variables."""
        panels = self.layout.panels
        if name not in panels:
            raise ValueError(f"name must be one of {', '.join(map(repr, panels))}, not {name!r}")
        if name not in self._exact:
            figures = self.mean(name), self.sd(name), self.result.quantiles(name, LEVELS)
            self._exact[name] = Band(*(x.cpu().numpy() for x in figures))
        return self._exact[name]

    @property
    def log_intensity(self) -> Band:
        assert self.intensity is not None
        return self.exact(self.intensity.panel)

    @property
    def replicate_draws(self) -> int:
        return _MOST_DRAWS if self.intensity else affordable_draws(self.observed.size)

    @cached_property
    def _replicates(self) -> Band:
        return Band.of(self.predict(self.replicate_draws, seed=0)["observation"])

    @cached_property
    def exposure(self) -> np.ndarray:
        """(T, p), NaN where there was none."""
        assert self.intensity is not None
        exposure = self.intensity.exposure.cpu().numpy()
        return np.where(exposure > 0, exposure, np.nan)

    @cached_property
    def expected(self) -> np.ndarray:
        """(T, n): a diffusion model's median rate, or else the mean of data replicated from the posterior."""
        if self.intensity is None:
            return self._replicates.mean
        # In a long run of zeros the log intensity is so loose that the mean rate is all far tail.
        with np.errstate(over="ignore"):
            return self.exposure * np.exp(self.log_intensity.mean)

    def replicated(self, column: int) -> Band:
        """(T,): one series as the posterior would replicate it."""
        if self.intensity is None:
            return self._replicates.column(column)
        # A band needs only each time's own marginal, which spares drawing the whole panel.
        mean, sd, _ = self.log_intensity.column(column)
        random, exposure = np.random.default_rng(0), self.exposure[:, column]
        log_rates = random.normal(mean, sd, (self.replicate_draws, len(mean)))
        if isinstance(draws := self.result.draws, ChainDraws) and draws.held(False) >= _FEWEST_DRAWS:
            # Exact marginals are skewed where the counts are small.
            kept = self.layout.split(draws.chains.kept)[self.intensity.panel][..., column].flatten(0, 1)
            log_rates = kept.cpu().numpy()[random.integers(len(kept), size=self.replicate_draws)]
        counts = random.poisson(np.exp(np.nan_to_num(log_rates + np.log(exposure)).clip(max=40)))
        return Band.of(np.where(np.isnan(exposure), np.nan, counts))

    @property
    def pairs(self) -> np.ndarray:
        """(2, k (k - 1) / 2): the pairs of series, in the order of `correlations`."""
        return np.array(np.triu_indices(len(self.series), 1))

    @property
    def covariance_draws(self) -> int:
        return affordable_draws(self.observed.size * len(self.series))

    @cached_property
    def _risks(self) -> Band:
        """The volatilities, then the correlations, taken from each batch of covariances as it comes."""
        if not self.has_covariance:
            raise ValueError("volatilities and correlations need the fit of a WishartVolatility model")
        (rows, k), (one, other), draws = self.observed.shape, self.pairs, self.covariance_draws
        shape, filled = (draws, rows, k + len(one)), 0
        require_memory(4 * int(np.prod(shape)), "summarising the correlations", torch.device("cpu"))
        held = np.empty(shape, np.float32)
        with torch.no_grad():
            for batch in self.result.batches(draws, 0, ["covariance"]):
                covariance = batch["covariance"].cpu().numpy()
                sd = np.sqrt(np.einsum("...ii->...i", covariance))
                correlation = covariance[..., one, other] / (sd[..., one] * sd[..., other])
                held[filled : filled + len(sd)] = np.concatenate([sd, correlation], -1)
                filled += len(sd)
        return Band.of(held)

    @property
    def volatilities(self) -> Band:
        """(T, k)"""
        return self._risks.column(slice(len(self.series)))

    @property
    def correlations(self) -> Band:
        """(T, pairs)"""
        return self._risks.column(slice(len(self.series), None))
