"""A floor under a month's billed demand, set by the peaks of earlier months."""

from dataclasses import dataclass
from datetime import date


@dataclass(frozen=True)
class Ratchet:
    shares: tuple[float, ...]  # of each month's peak, from January, that later months pay for
    lookback_months: int

    def shares_for(self, month: date) -> dict[date, float]:
        """The earlier months that bear on `month`, oldest first. A month is given as its 1st."""
        now = month.year * 12 + month.month - 1
        return {
            date(n // 12, n % 12 + 1, 1): self.shares[n % 12]
            for n in range(now - self.lookback_months, now)
            if self.shares[n % 12]
        }
