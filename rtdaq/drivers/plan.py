"""What an instrument asks of its hardware. Plain data: the instrument makes it and the driver carries it out."""

from dataclasses import dataclass

from rtdaq.arrays import Floats, Integers, Mask
from rtdaq.drivers.settings import DaqSettings, OffsetSettings, TransmitterSettings

MONITOR_CHANNEL = "current"


@dataclass(frozen=True)
class Drive:
    """One repetition of the transmitter's pattern, on the digitizer's clock."""

    settings: TransmitterSettings
    amps: Floats  # Starts at zero current.
    coil: Integers | None = None  # For each sample, an index into `select_lines`. It changes only at zero current.


@dataclass(frozen=True)
class Pattern:
    """One repetition of an output that is no transmitter, such as a trigger. It begins when the boards do."""

    key: str  # The setting that names its terminal, within the instrument's section.
    terminal: str
    levels: Floats | Mask  # For each sample: volts, or whether a digital line is high.

    @property
    def name(self) -> str:
        return self.key.rpartition(".")[2]

    @property
    def digital(self) -> bool:
        return self.levels.dtype.kind == "b"


@dataclass(frozen=True)
class Acquisition:
    device: str
    daq: DaqSettings
    block_samples: int
    # The first read after arming has this length, which sets where in the drive's pattern every later read ends.
    first_block_samples: int
    drive: Drive | None = None
    offsets: OffsetSettings = OffsetSettings()  # noqa: RUF009 (sections are frozen)
    convert_hz: float = 0.0  # From channel to channel, where the board has a multiplexer; 0 leaves it to the board.
    patterns: tuple[Pattern, ...] = ()
    has_boards: bool = True  # If not, the host's clock counts the samples, and there is no input.

    @property
    def inputs(self) -> dict[str, str]:
        """The physical channel of each wired signal, in the order of a block's rows."""
        return {name: physical for name, physical in self.daq.inputs.items() if physical}

    @property
    def offset_outputs(self) -> dict[str, str]:
        """The output of each wired signal that has an offset DAC."""
        return {name: self.offsets.outputs[name] for name in self.inputs if self.offsets.outputs.get(name)}

    def range_v(self, signal: str) -> float:
        return self.offsets.range_v if signal in self.offset_outputs else self.daq.range_v

    def skews_s(self) -> dict[str, float]:
        """How long after its board's first each signal is converted, by a multiplexer that runs at `convert_hz`."""
        boards = [physical.strip("/").partition("/")[0].casefold() for physical in self.inputs.values()]
        step_s = 1 / self.convert_hz if self.convert_hz else 0.0
        return {name: boards[:row].count(boards[row]) * step_s for row, name in enumerate(self.inputs)}
