"""Simulated surveys, run through the real pipeline."""

import heapq
import itertools
import queue
import threading
from contextlib import contextmanager

import zmq

from hil_sim.scenario import build_scenario
from rtdaq.config import load_config
from rtdaq.events import Command
from rtdaq.pipeline import Pipeline
from rtdaq.publish.control import answer_requests
from rtdaq.publish.publisher import publishing
from rtdaq.publish.settings import PublishSettings
from rtdaq.publish.sockets import serve
from rtdaq.simulation.offline import HOST_START_NS, SimulatedRun
from tests.running import until

TOKEN = "a token for the tests"


def configured(profile="alltem", *settings):
    return load_config(None, [profile], ["gps.latency_s=0,0.5", *settings])


def simulated(config, duration_s, **scenario):
    plans = [profile.acquisition() for profile in config.instruments.values()]
    return list(SimulatedRun(plans, build_scenario(scenario, list(config.instruments)), duration_s).events())


def command(at_s, name, /, **arguments):
    return Command(HOST_START_NS + round(1e9 * at_s), name, arguments)


def with_commands(events, *commands):
    return list(heapq.merge(events, commands, key=lambda event: event.host_ns))


def process(config, events, run="run"):
    pipeline = Pipeline(config, run)
    return [*(message for event in events for message in pipeline.process(event)), *pipeline.finish()]


def on(messages, topic, kind=None):
    return [message for message in messages if message["topic"] == topic and kind in (None, message.get("kind"))]


@contextmanager
def playing(endpoint, messages, repeated=()):
    """Publishes the messages, then goes on repeating the last health and `repeated`. Gives a queue for more."""
    stop, more = threading.Event(), queue.SimpleQueue()

    def play(publisher):
        until(lambda: publisher.poll(0.05) or publisher.wanted("target"))
        for message in messages:
            publisher.send(message)
        for step in itertools.count(1):
            for message in (on(messages, "health")[-1], *repeated):
                publisher.send({**message, "seq": message["seq"] + step})
            while not more.empty():
                publisher.send(more.get())
            if stop.wait(0.1):
                return

    with publishing(PublishSettings(endpoint("stream"))) as publisher, _beside(play, stop, publisher):
        yield more


@contextmanager
def obeying(endpoint, run):
    """A daemon's control socket that only keeps the commands that it is given."""
    stop, told = threading.Event(), []

    def obey(name, arguments):
        if name != "status":
            told.append((name, arguments))
        return {"health": {"run": run}, "text": "Done"}

    with serve(zmq.REP, endpoint("control"), None) as control, _beside(answer_requests, stop, control, obey, stop):
        yield told


@contextmanager
def _beside(work, stop, *arguments):
    thread = threading.Thread(target=work, args=arguments)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
