"""Whether GO can be trusted, and whether a good receiver gets it, over a seeded sweep of simulated receivers.

python -m benchmarks.receivers [CASES]
"""

import sys

from benchmarks.outcome import conclude
from harness.receivers import case, outcomes, trial

_CASES = 330


def main() -> None:
    conclude(outcomes([trial(case(seed)) for seed in range(int(sys.argv[1]) if sys.argv[1:] else _CASES)]))


if __name__ == "__main__":
    main()
