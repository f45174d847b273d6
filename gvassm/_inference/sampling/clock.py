"""The sampler's time limit, which runs from the call and covers its set-up too."""

import time

from gvassm._inference.ranks import Ranks


class OutOfTime(Exception):
    pass


class Clock:
    def __init__(self, limit: float | None, ranks: Ranks) -> None:
        self._began, self._limit, self._ranks = time.monotonic(), limit, ranks

    def past(self, share: float = 1.0) -> bool:
        """Whether this share of the time limit has gone."""
        return self._limit is not None and time.monotonic() - self._began > share * self._limit

    def all_past(self, share: float = 1.0) -> bool:
        """The same, with one answer for all the ranks. Each of them must ask."""
        return self._limit is not None and any(self._ranks.gather(self.past(share)))

    def check(self) -> None:
        if self.past():
            raise OutOfTime
