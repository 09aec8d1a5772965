"""What NI-DAQmx errors mean for a cart."""

from collections.abc import Callable

from nidaqmx import errors

from rtdaq.errors import InputError, RtdaqError

OVERWRITTEN = -200279
TIMEOUT = -200284
NO_SUCH_TASK = -200088
WATCHDOG_EXPIRED = (-200678, -200644)
HOST_STALLED = "rtdaq itself was frozen, or its computer was"
TOO_BUSY = "stop other work on this computer, and drive that stretch again"

_CAUSES = {
    "overflow": (OVERWRITTEN, -200361),
    "timeout": (TIMEOUT,),
    "underflow": (-200290, -200621, -200018),
    "unplugged": (-200045, -200220, -201003, -88705, -88708, -88709, -50405),
    "reserved": (-50103, -200022, -200587),
    "pll_unlock": (-200245, -200246),
    "watchdog": WATCHDOG_EXPIRED,
}
_REMEDIES = {
    **dict.fromkeys(("overflow", "underflow", "watchdog", "host_stall"), TOO_BUSY),
    **dict.fromkeys(("timeout", "pll_unlock"), "stop, and if it lasts check the boards' clock and trigger cables"),
    **dict.fromkeys(("server_stall", "server_dead"), "check that it is running, its network cable, and daq.server"),
    "unplugged": "check the chassis's power and cable, and the boards' names in the config",
    "reserved": "close the other program that uses them",
}
# A value, rate, channel or route that these boards will never accept.
_REFUSALS = {
    *(-200077, -200452, -200197),
    *(-200081, -200332),
    *(-200170, -200489, -200561, -200662),
    *(-89120, -89121, -89125, -89136),
}


class Outage(RtdaqError):
    """A trouble that may pass. `cause` is the word that a gap carries."""

    def __init__(self, cause: str, text: str) -> None:
        super().__init__(text)
        self.cause = cause


FAILURES = (errors.Error, Outage)


def code_of(error: Exception) -> int | None:
    return int(error.error_code) if isinstance(error, errors.DaqError) else None


def explain(error: Exception, server: str) -> RtdaqError:
    """An `Outage` where waiting can help, else an error for the user."""
    if isinstance(error, RtdaqError):
        return error
    if isinstance(error, errors.RpcError):
        if error.description == HOST_STALLED:
            return Outage("host_stall", HOST_STALLED)
        if error.rpc_code.name == "DEADLINE_EXCEEDED":
            return Outage("server_stall", f"the device server at {server} does not answer")
        if error.rpc_code.name == "UNIMPLEMENTED":
            return RtdaqError(f"the server at {server} is not an NI gRPC device server, or is too old")
        return Outage("server_dead", f"the device server at {server} cannot be reached")
    code = code_of(error)
    if isinstance(error, errors.DaqFunctionNotSupportedError):
        return RtdaqError(f"the NI-DAQmx driver is too old: {error}")
    if code is None:
        return RtdaqError(
            "the NI-DAQmx driver is not installed on this computer. Install it, set daq.server to an NI gRPC "
            "device server, or run the simulated cart with --sim"
        )
    text = f"{' '.join(str(error).partition('Status Code:')[0].split())} (NI-DAQmx error {code})"
    if code in _REFUSALS:
        return InputError(f"the boards refuse these settings: {text}")
    return Outage(next((cause for cause, codes in _CAUSES.items() if code in codes), "board_error"), text)


def remedy(problem: RtdaqError) -> str:
    """What the operator should do while the daemon tries again."""
    if not isinstance(problem, Outage):
        return "run `rtdaq check`, mend what it names, and restart rtdaq"
    return _REMEDIES.get(problem.cause, "stop, and if it lasts switch the chassis off and on")


def do_all(*steps: Callable[[], object]) -> None:
    """Take every step though some fail, then raise the first failure. A lost server ends it at once."""
    failures = []
    for step in steps:
        try:
            step()
        except errors.DaqError as error:
            failures.append(error)
    if failures:
        raise failures[0]
