"""Push and pull beside restic's backup and restore, against one S3 server on loopback."""

import secrets
import socket

from . import host, workloads
from .backup_programs import Restic, environment_without
from .filesystem import stopwatch
from .host import MIB
from .process import Child, Failure
from .report import Figure, at_most
from .snapshots import change_ten_files
from .trial import Row, Trial


class S3Server:
    """`env` names the endpoint and the credentials in full, so that no client looks for either elsewhere."""

    def __init__(self, trial: Trial, buckets: tuple[str, ...]) -> None:
        folder = trial.folder / "s3"
        for bucket in buckets:
            (folder / bucket).mkdir(parents=True)
        with socket.create_server(("127.0.0.1", 0)) as unused:
            address, port = unused.getsockname()
        key, secret = secrets.token_hex(8), secrets.token_hex(16)
        server = Child("s3s-fs", "--host", address, "--port", port, "--access-key", key, "--secret-key", secret, folder)
        trial.cleanup.callback(server.kill)
        while True:
            if server.wait(0.05) is not None:
                raise Failure(f"s3s-fs did not start\n{server.log()}")
            with socket.socket() as client:
                if client.connect_ex((address, port)) == 0:
                    break
        self.endpoint = f"http://{address}:{port}"
        self.env = {
            **environment_without("AWS_", "MINIO_", "RESTIC_"),
            "AWS_ACCESS_KEY_ID": key,
            "AWS_SECRET_ACCESS_KEY": secret,
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_ALLOW_HTTP": "true",
            "AWS_REGION": "us-east-1",
            "AWS_DEFAULT_REGION": "us-east-1",
        }


def _restic_seconds(trial: Trial, server: S3Server) -> tuple[float, float]:
    restic = Restic(trial.folder / "restic", f"s3:{server.endpoint}/restic", server.env)
    tree = trial.inputs.unpacked(trial.inputs.old)
    # The store that is pushed is in the host's cache too.
    workloads.archive_to_pipe(tree)
    with stopwatch() as backup:
        restic.back_up(tree)
    with stopwatch() as restore:
        restic.restore_latest(trial.folder / "restored")
    return backup.seconds, restore.seconds


def push_pull(trial: Trial) -> list[Figure]:
    """The Linux tree pushed, pulled into an empty store, forked, compared, and pushed again after a small change."""
    server = S3Server(trial, ("moltfs", "restic"))
    url = "s3://moltfs/linux"
    source = trial.linux_store()
    source.fsctl("snapshot", "create", "first")
    with stopwatch(source.daemon) as push:
        pushed = source.fsctl("push", url, "first", env=server.env)
        host.sync_filesystem(trial.folder)

    target = trial.empty_store()
    with stopwatch(target.daemon) as pull:
        target.fsctl("pull", url, "first", env=server.env)
        target.sync()
    target.fsctl("fork", "create", "work", "--from", "first")
    trial.inputs.old.verify(target.fork_path("work"))

    change_ten_files(source.root, "changed")
    source.fsctl("snapshot", "create", "second")
    again = source.fsctl("push", url, "second", env=server.env)
    trial.discard(source)
    trial.discard(target)

    backup, restore = {}, {}
    for name in trial.peers_among("restic"):
        backup[name], restore[name] = _restic_seconds(trial, server)
    no_slower = at_most(1, "restic")
    return [
        Figure("push Linux 6.1 (restic: backup)", push.seconds, "s", no_slower, backup, push.daemon_cpu_seconds),
        Figure("moved by that push", pushed["transferred_bytes"] / MIB, "MiB"),
        Figure(
            "pull into an empty store (restic: restore)", pull.seconds, "s", no_slower, restore, pull.daemon_cpu_seconds
        ),
        Figure("moved by a push after 10 files changed", again["transferred_bytes"] / MIB, "MiB", at_most(1)),
    ]


ROWS = (Row("push-pull", push_pull, peers=("restic",), tools=("s3s-fs",)),)
