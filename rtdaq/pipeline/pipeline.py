"""Routes each event to the navigator and the stages, and numbers what comes out."""

from collections import Counter
from collections.abc import Iterable, Iterator

from rtdaq.config import Config
from rtdaq.events import Armed, Block, Command, Condition, Event, Known, Placed, SerialBytes, Tick
from rtdaq.instruments.stage import Stage
from rtdaq.messages import Message, Result, alarm, cleared
from rtdaq.pipeline.guard import Guard
from rtdaq.pipeline.lane import Lane
from rtdaq.publish.raw import raw_message
from rtdaq.publish.topics import RAW_PREFIX
from rtdaq.publish.wire import VERSION
from rtdaq.qc.monitor import Monitor
from rtdaq.site.link import SiteLink
from rtdaq.timing.file_source import FileSource
from rtdaq.timing.navigator import Navigator


class Pipeline:
    def __init__(self, config: Config, run: str) -> None:
        self._config = config
        self._run = run
        pulses = {name: profile.pps for name, profile in config.instruments.items()}
        self._navigator = Navigator(config.gps, config.pose, pulses)
        self._timing_guard = Guard("timing")
        self._qc_guard = Guard("checks")
        self._file = FileSource(config.gps, config.pose)
        self._lanes = {
            name: Lane(name, profile, self._navigator, self._file, config.gps.lag_s)
            for name, profile in config.instruments.items()
        }
        self._armed: dict[str, Armed] = {}  # Imported data may have a device that is no instrument.
        self._seq: Counter[str] = Counter()
        self._monitor = Monitor(config, self._lanes)
        self._start_ns: int | None = None
        self.site = SiteLink()

    def process(self, event: Event) -> Iterator[Message]:
        """The messages that this event gives rise to, each as soon as it is ready. Take them all."""
        return self._numbered(self._results(event))

    def finish(self) -> Iterator[Message]:
        """What was still being held back when the events ended."""
        yield from self._numbered(self._timing_guard.run(self._navigator.finish))
        for lane in self._lanes.values():
            yield from self._numbered(lane.finish())
        yield from self._numbered(self._qc_guard.run(self._monitor.finish))

    def stage(self, name: str) -> Stage:
        return self._lanes[name].stage

    def raw(self, block: Block) -> Message | None:
        """A block that has been processed, as a message. Only those that are asked for take a sequence number."""
        armed = self._armed.get(block.device)
        if armed is None:
            return None
        time_ns, flags = self._time_of(block.device, block.first_sample)
        message = raw_message(armed, block, self._run, self._next_seq(RAW_PREFIX + block.device), time_ns)
        return {**message, "flags": list(flags)}

    def _results(self, event: Event) -> Iterator[Result]:
        if self._start_ns is None:
            self._start_ns = event.host_ns
            yield Result("config", {"config": self._config.to_dict()})
        owner = event.port.partition(".")[0] if isinstance(event, SerialBytes) else getattr(event, "device", "")
        lane = self._lanes.get(owner)
        if lane and isinstance(event, Block | Placed) and (gap := lane.undeclared_gap(event)):
            yield from self._results(gap)
        if lane and isinstance(event, Placed):
            yield from self._timing_guard.run(self._file.handle, event)
            self._monitor.follow_file(event)
            yield from lane.measure(event)
            return
        results = list(self._timing_guard.run(self._navigator.handle, event))
        if lane:
            results += lane.measure(event)
        if isinstance(event, Block):
            # In order of their samples, so that the numbering does not show where the blocks were cut.
            results.sort(key=lambda result: event.end_sample if result.sample is None else result.sample)
        yield from results
        if isinstance(event, Armed):
            self._armed[event.device] = event
            if lane:
                self.site.attach(lane.stage, event)
        elif isinstance(event, Known):
            informed = self._lanes.get(event.instrument)
            yield from (informed.guard if informed else self._qc_guard).run(self.site.hear, event)
        elif isinstance(event, Command):
            yield from self._qc_guard.run(self._monitor.obey, event)
            for lane in self._lanes.values():
                yield from lane.measure(event)
        elif isinstance(event, Condition):
            if event.active:
                yield alarm(event.source, event.code, event.text, level=event.level)
            elif self._monitor.alarms.is_active(event.source, event.code):
                yield cleared(event.source, event.code, event.text)
        elif isinstance(event, Tick):
            for guard in (self._timing_guard, self._qc_guard, *(lane.guard for lane in self._lanes.values())):
                yield from guard.tick()
            yield from self._qc_guard.run(self._health, event, (event.host_ns - self._start_ns) / 1e9)
        for lane in self._lanes.values():
            yield from lane.release()

    def _health(self, tick: Tick, uptime_s: float) -> Iterator[Result]:
        fields = {
            "uptime_s": uptime_s,
            "instruments": {name: lane.health() for name, lane in self._lanes.items()},
            **self._navigator.health(),
            **tick.status,
        }
        yield from self._monitor.tick(tick, fields)
        yield Result("health", fields)

    def _followed(self, results: Iterable[Result]) -> Iterator[Result]:
        for result in results:
            yield from self._qc_guard.run(self._monitor.follow, result)
            yield result

    def _numbered(self, results: Iterable[Result]) -> Iterator[Message]:
        for result in self._followed(results):
            if result.topic == "event":
                self._monitor.alarms.note(result.fields, result.device)
            if result.topic in ("event", "health"):
                self._date(result)
            time_ns, flags = result.time_ns, result.flags
            if time_ns is None and result.device is not None and result.sample is not None:
                time_ns, time_flags = self._time_of(result.device, result.sample)
                flags = tuple(dict.fromkeys(flags + time_flags))
            message = {
                "topic": result.topic,
                "v": VERSION,
                "run": self._run,
                "seq": self._next_seq(result.topic),
                "sample": result.sample,
                "time_ns": time_ns,
                "flags": list(flags),
                **result.fields,
            }
            if result.device is not None:
                message["device"] = result.device
            yield message

    def _date(self, result: Result) -> None:
        """What belongs to no sample of its own, such as a note, takes the latest one and so gets a time."""
        if result.sample is None and result.time_ns is None:
            for lane in self._lanes.values():
                if lane.armed and result.device in (None, lane.name):
                    result.device, result.sample = lane.name, lane.next_sample
                    return

    def _time_of(self, device: str, sample: int) -> tuple[int | None, tuple[str, ...]]:
        try:
            return self._file.time_of(sample) if self._file.in_use else self._navigator.time_of(device, sample)
        except Exception:  # The alarm about a broken clock must itself get out.
            return None, ("no_time",)

    def _next_seq(self, topic: str) -> int:
        self._seq[topic] += 1
        return self._seq[topic] - 1
