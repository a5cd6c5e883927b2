import gc
import logging
import os
import shutil
import signal
import subprocess

import pytest
from hypothesis import settings

import dtp
from dtp.base.workers import core_count
from dtp.search.warmup import warm_up
from lookup_tables import build_table
from tests.rig import MOSQUITTO, BrokerProcess, Processes, Watcher, needs_mosquitto
from tests.warm_start import WarmProcess

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--quick", action="store_true", help="skip slow tests, and any that starts a program"
    )


def pytest_configure():
    """The workers fill the cores, so BLAS's threads would only spin."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish(session):
    """With --quick, a test or a fixture is skipped where it would start a program."""
    gc.freeze()  # all that is loaded by now stays, so no collection need go through it
    if session.config.getoption("quick"):
        for launcher in (subprocess.Popen, WarmProcess):
            launcher.__init__ = lambda *_, **__: pytest.skip("it starts a program")


def pytest_runtest_setup(item):
    needs_programs = {"page", "processes"} & set(item.fixturenames)
    if item.config.getoption("quick") and (needs_programs or item.get_closest_marker("slow")):
        pytest.skip("it is slow, or starts a program")


def pytest_sessionstart():
    """First, so that the workers and the tests' processes find the kernels on disk."""
    # A shell starts a background job with Ctrl-C ignored, and its children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    logging.getLogger("dtp").setLevel(logging.INFO)
    warm_up()


def pytest_xdist_auto_num_workers():
    """One more than the cores, as the tests of services spend much of their time waiting."""
    return core_count() + 1


@pytest.fixture(scope="session")
def shared_table(tmp_path_factory, worker_id):
    """Gives the path of a table that is built once, for all the workers."""
    folder = tmp_path_factory.getbasetemp()

    def path_of(name, spec, **options):
        path = (folder if worker_id == "master" else folder.parent) / name
        if not path.exists():
            own = tmp_path_factory.mktemp("tables") / name
            build_table(spec, own, **options)
            own.replace(path)
        return path

    return path_of


@pytest.fixture(scope="session")
def line_file(shared_table):
    return shared_table("line100.dtp", dtp.load_spec("line100"))


@pytest.fixture(scope="session")
def line_table(line_file):
    return dtp.load_table(line_file)


@pytest.fixture
def processes(tmp_path):
    started = Processes(tmp_path)
    yield started
    started.end_all()
    for process in started.started:
        if "dtp" in process.args:
            assert "Traceback" not in process.log.read_text(), process.log.read_text()


@pytest.fixture(params=["embedded", pytest.param("mosquitto", marks=needs_mosquitto)])
def idle_broker(request, processes):
    return BrokerProcess(request.param, processes)


@pytest.fixture
def broker(idle_broker):
    return idle_broker.start()


@pytest.fixture
def serve(processes, line_file):
    return lambda url, *options, **more: processes.dtp(
        "serve", line_file, "--broker", url, *options, **more
    )


@pytest.fixture
def mosquitto(processes):
    if not MOSQUITTO:
        pytest.skip("Mosquitto is not installed")
    return BrokerProcess("mosquitto", processes).start()


@pytest.fixture
def watch():
    watchers = []

    def start(port, prefix="dtp"):
        watchers.append(Watcher(port, prefix))
        return watchers[-1]

    yield start
    for watcher in watchers:
        watcher.close()


@pytest.fixture
def page():
    """A page in headless Chromium. `page.errors` gathers what its console reports."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-gpu"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=quiet)
        opened = browser.new_page()
        opened.set_default_timeout(60_000)
        opened.errors = []
        opened.on("pageerror", lambda error: opened.errors.append(str(error)))
        opened.on("console", lambda line: line.type == "error" and opened.errors.append(line.text))
        yield opened
        browser.close()
