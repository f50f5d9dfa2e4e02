"""Tables, COPY and stored models in a bucket of moto's S3 server on loopback, embedded and on a cluster.

The endpoint is explicit and the credentials are dummies, so no other address is tried.
"""

import json
import os
import subprocess
import threading
import urllib.request
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import adbc_driver_flightsql.dbapi as flight
import pytest
from moto.server import ThreadedMotoServer

KEY, SECRET, TOKEN = "dummy-key-0123", "dummy-secret-4567", "dummy-token-89ab"
LIVES = "SELECT * FROM (VALUES (2, 'a'), (3, 'a'), (5, 'b'), (8, 'b'), (13, 'b')) AS t(duration, farm)"
SHAPE = 1.654683  # Of these five lives, all failed, by R's survreg.


def environment(endpoint):
    clean = {k: v for k, v in os.environ.items() if not k.startswith("AWS_") and "proxy" not in k.lower()}
    credentials = {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET, "AWS_SESSION_TOKEN": TOKEN}
    return clean | credentials | {"AWS_ENDPOINT_URL": endpoint, "AWS_REGION": "us-east-1"}


@pytest.fixture(scope="module")
def env():
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    direct.open(urllib.request.Request(f"{endpoint}/fleet", method="PUT"))
    yield environment(endpoint)
    server.stop()


@contextmanager
def process(binary, env, *args):
    """Yields its first line, which says that it is ready."""
    with subprocess.Popen(
        [binary, *args], env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as child:
        try:
            yield child.stdout.readline().strip()
        finally:
            child.terminate()
        log = child.stdout.read()
        assert not any(secret in log for secret in [KEY, SECRET, TOKEN])


@contextmanager
def cluster(env):
    binary = os.environ["FLEETLIFE_CLUSTER"]
    with ExitStack() as stack:
        address = stack.enter_context(process(binary, env, "cluster", "scheduler", "--port", "0")).split()[-1]
        for _ in range(2):
            stack.enter_context(process(binary, env, "cluster", "executor", "--scheduler", address))
        yield [binary, "--cluster", address]


@pytest.fixture(scope="module", params=["embedded", "cluster"])
def engine(request, env):
    """The start of a command line, and a folder of its own in the bucket."""
    if request.param == "embedded":
        yield [os.environ["FLEETLIFE"]], "s3://fleet/embedded"
    else:
        with cluster(env) as command:
            yield command, "s3://fleet/cluster"


def attempt(command, env, sql, *args):
    return subprocess.run(
        [*command, *args, "--format", "json", "-c", sql],
        env=env,
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
    )


def run(command, env, sql, *args):
    done = attempt(command, env, sql, *args)
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def test_tables_of_every_form(engine, env):
    command, root = engine
    run(command, env, f"COPY ({LIVES}) TO '{root}/data/parts/' STORED AS PARQUET PARTITIONED BY (farm)")
    for name in [
        "data/one.parquet",
        "data/text.csv",
        "data/lines.json",
        "x/a 1.parquet",
        "x/old/a 2.parquet",
    ]:
        run(command, env, f"COPY ({LIVES}) TO '{root}/{name}'")
    total = "SELECT sum(duration) AS s FROM {} WHERE farm = 'b'"
    for table in ["parts", "one", "text", "lines"]:
        assert run(command, env, total.format(table), "-d", f"{root}/data") == [{"s": 26}]
    for location in ["data/parts", "data/parts/", "data/one.parquet", "data/t*.csv", "x/a*.parquet"]:
        assert run(command, env, total.format("t"), "-t", f"t={root}/{location}") == [{"s": 26}]
    assert run(command, env, total.format(f"'{root}/x'")) == [{"s": 52}]
    external = f"CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{root}/data/one.parquet'"
    assert run(command, env, f"{external}; {total.format('t')}") == [{"s": 26}]


def test_a_model_is_stored_and_used(engine, env):
    command, root = engine
    run(command, env, f"COPY ({LIVES}) TO '{root}/lives.parquet'")
    for name in ["models.parquet", "models.csv"]:
        fit = f"SELECT weibull_fit(duration, true) AS model FROM '{root}/lives.parquet'"
        run(command, env, f"COPY ({fit}) TO '{root}/{name}'")
        shape = f"SELECT model_param((SELECT model FROM '{root}/{name}'), 'shape') AS shape"
        assert run(command, env, shape)[0]["shape"] == pytest.approx(SHAPE, abs=1e-6)
    plan = json.dumps(run(command, env, f"EXPLAIN ANALYZE VERBOSE {fit}"))
    assert "lives.parquet" in plan and not any(secret in plan for secret in [KEY, SECRET, TOKEN])


def test_the_flight_server(engine, env):
    command, root = engine
    run(command, env, f"COPY ({LIVES}) TO '{root}/served/lives.parquet'")
    with process(command[0], env, "serve", *command[1:], "--port", "0", "-d", f"{root}/served") as line:
        uri = f"grpc://{line.split()[-1]}"
        with flight.connect(uri, autocommit=True) as connection, connection.cursor() as cursor:
            cursor.execute("SELECT model_param(weibull_fit(duration, true), ?) FROM lives", ("shape",))
            assert cursor.fetchone()[0] == pytest.approx(SHAPE, abs=1e-6)


def test_mistakes_are_named(engine, env):
    command, _ = engine
    without = {k: v for k, v in env.items() if k != "AWS_ACCESS_KEY_ID"}
    for table, with_env, cause in [
        ("s3://fleet/nothing", env, "there is no file"),
        ("s3://no-such-bucket/lives", env, "NoSuchBucket"),
        ("s3://fleet/lives", without, "there are no credentials for S3"),
        ("s3://someone:hunter2hunter2@fleet/lives", env, "credentials do not belong in a URL"),
        ("gs://fleet/lives", env, "only local files and s3:// URLs"),
    ]:
        done = attempt(command, with_env, "FROM t", "-t", f"t={table}")
        assert done.returncode == 1 and cause in done.stderr and "hunter2" not in done.stderr, done.stderr


class Refuser(BaseHTTPRequestHandler):
    """Quotes the request's credentials, as S3 does when a signature is wrong."""

    def do_GET(self):
        body = str(self.headers).encode()
        self.send_response(403)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def test_an_error_never_quotes_credentials(env):
    run([os.environ["FLEETLIFE"]], env, f"COPY ({LIVES}) TO 's3://fleet/secret/lives.parquet'")
    with HTTPServer(("127.0.0.1", 0), Refuser) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        refused = environment(f"http://127.0.0.1:{server.server_port}")
        # The client can read the bucket and the executors cannot, and then the other way round.
        with cluster(refused) as command:
            for with_env in [env, refused]:
                done = attempt(command, with_env, "SELECT sum(duration) FROM 's3://fleet/secret/'")
                assert done.returncode == 1 and "403" in done.stderr and "***" in done.stderr, done.stderr
                assert not any(secret in done.stderr for secret in [KEY, SECRET, TOKEN])
        server.shutdown()
