"""A real Flower federation on this machine, with TLS and node authentication.

It listens on 127.0.0.1 alone, keeps all its files in one folder, and stops what it started.
"""

import contextlib
import datetime
import ipaddress
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from fedmix.apps.folder import write_app

NGINX = shutil.which("nginx") or shutil.which("/usr/sbin/nginx")
HOST = "127.0.0.1"
QUIET = {  # Flower and Ray reach out to the network unless told not to
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
}


class Federation:
    """Use `with federation(folder) as running`, then `add_node` and `run`."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.app = folder, folder / "app"
        self.certificate = self.app / "link.pem"
        self.processes: list[subprocess.Popen[bytes]] = []
        self.named: dict[str, subprocess.Popen[bytes]] = {}  # the latest of each name
        self.port = self.fleet_port = _free_port()  # the nodes use the second
        self.environment = {
            **os.environ,
            **QUIET,
            "HOME": str(folder),
            "FLWR_HOME": str(folder / "flwr"),
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "NO_PROXY": HOST,  # Flower obeys HTTP_PROXY, even on loopback
            "no_proxy": HOST,
            "OMP_NUM_THREADS": "1",  # the processes share this machine's cores
            "FLWR_SUPEREXEC_TASK_POLL_INTERVAL": "0.3",
        }
        (folder / "flwr").mkdir(parents=True)
        # Without this file, Ray asks cloud metadata addresses where it is running.
        (folder / "ray_bootstrap_config.yaml").write_text("{}")
        write_app(self.app)
        _write_certificate(self.certificate, self.app / "link.key")

    def start_superlink(self, *flags: object, simulation: bool = False) -> subprocess.Popen[bytes]:
        if simulation:
            flags, trust = (*flags, "--insecure", "--simulation"), "insecure = true"
        else:
            flags += ("--ssl-ca-certfile", self.certificate, "--ssl-certfile", self.certificate)
            flags += ("--ssl-keyfile", self.app / "link.key", "--enable-supernode-auth")
            trust = f"root-certificates = {json.dumps(str(self.certificate))}"
        (self.folder / "flwr" / "config.toml").write_text(
            '[superlink]\ndefault = "loopback"\n'
            f'[superlink.loopback]\naddress = "{HOST}:{self.port}"\n{trust}\n'
        )
        flags += ("--host", HOST, "--port", self.port)
        return self._serve("superlink", self.port, "flower-superlink", *flags)

    def start_proxy(self) -> None:
        """nginx with the app's own config, but for its ports. Nodes added later go through it."""
        config, self.fleet_port = self.app / "nginx.conf", _free_port()
        text = config.read_text().replace(":8000;", f":{self.port};")
        config.write_text(text.replace(":8443 ", f":{self.fleet_port} "))
        self._serve(
            "proxy", self.fleet_port, NGINX, "-p", self.app, "-c", config, "-g", "daemon off;"
        )

    def add_node(
        self, name: str, config: dict[str, object], *, runs: str = "fedmix node"
    ) -> subprocess.Popen[bytes]:
        """Start a node, and register its key if it is new.

        It `runs` "fedmix node", or "flower-supernode" alone, or that with "fedmix worker".
        """
        key = self.folder / f"{name}.key"
        if not key.exists():
            _write_node_keys(key, key.with_suffix(".pub"))
            self.flwr("supernode", "register", key.with_suffix(".pub"), capture=True)
        flags = [
            *("--superlink", f"{HOST}:{self.fleet_port}", "--node-config", _pairs(config)),
            *("--root-certificates", self.certificate, "--auth-supernode-private-key", key),
        ]
        if runs == "fedmix node":
            return self._start(name, "fedmix", "node", *flags)
        flags += ["--host", HOST, "--port", port := _free_port()]
        if runs == "fedmix worker":
            self._start(f"{name}-worker", "fedmix", "worker", "--port", port)
            flags += ["--isolation", "process"]
        return self._start(name, "flower-supernode", *flags)

    def run(self, config: dict[str, object], *flags: str, app: Path | None = None) -> None:
        """`flwr run`, until the run ends. The default app is the one that `fedmix app` writes."""
        self.flwr("run", app or self.app, "--stream", "--run-config", _pairs(config), *flags)

    def crash(self, name: str) -> None:
        kill(self.named[name])
        self.named[name].wait()  # until then, its helpers take it for alive

    def restart(self, name: str) -> subprocess.Popen[bytes]:
        """Give the command of a process that has ended again."""
        return self._start(name, *self.named[name].args)

    def stop(self) -> None:
        for process in reversed(self.processes):
            kill(process, signal.SIGTERM)
        for process in self.processes:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(15)
            kill(process)
            process.wait()

    def _serve(self, name: str, port: int, *command: object) -> subprocess.Popen[bytes]:
        process, deadline = self._start(name, *command), time.monotonic() + 120
        while not _listening(port):
            if process.poll() is not None or time.monotonic() > deadline:
                log = (self.folder / f"{name}.log").read_text()
                raise RuntimeError(f"the {name} did not start:\n{log}")
            time.sleep(0.1)
        return process

    def _start(self, name: str, *command: object) -> subprocess.Popen[bytes]:
        with (self.folder / f"{name}.log").open("ab") as log:
            process = subprocess.Popen(
                list(map(str, command)),
                cwd=self.folder,
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self.processes.append(process)
        self.named[name] = process
        return process

    def flwr(self, *arguments: object, capture: bool = False) -> None:
        command = ["flwr", *map(str, arguments)]
        subprocess.run(
            command, env=self.environment, check=True, capture_output=capture, timeout=3600
        )


@contextlib.contextmanager
def federation(folder: Path, *flags: object, simulation: bool = False) -> Iterator[Federation]:
    """With a SuperLink that has these flags too."""
    running = Federation(folder.resolve())
    try:
        running.start_superlink(*flags, simulation=simulation)
        yield running
    finally:
        running.stop()


def kill(process: subprocess.Popen[bytes], how: int = signal.SIGKILL) -> None:
    """Signal a process that `Federation` started, and its children."""
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, how)


def _pairs(config: dict[str, object]) -> str:
    values = {
        key: str(value) if isinstance(value, Path) else value for key, value in config.items()
    }
    return " ".join(f"{key}={json.dumps(value)}" for key, value in values.items())


def _free_port() -> int:
    with socket.create_server((HOST, 0)) as server:
        return int(server.getsockname()[1])


def _listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def _write_certificate(certificate: Path, key_file: Path) -> None:
    """A self-signed certificate for the loopback address, good for a day."""
    key, now = ec.generate_private_key(ec.SECP384R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "fedmix loopback")])
    names = x509.SubjectAlternativeName(
        [x509.IPAddress(ipaddress.ip_address(HOST)), x509.DNSName("localhost")]
    )
    validity = now - datetime.timedelta(minutes=5), now + datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), *validity
    )
    signed = builder.add_extension(names, critical=False).sign(key, hashes.SHA384())
    certificate.write_bytes(signed.public_bytes(serialization.Encoding.PEM))
    _write_private(key_file, key, serialization.PrivateFormat.PKCS8)


def _write_node_keys(private: Path, public: Path) -> None:
    key = ec.generate_private_key(ec.SECP384R1())
    _write_private(private, key, serialization.PrivateFormat.OpenSSH)
    public.write_bytes(
        key.public_key().public_bytes(
            serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH
        )
    )


def _write_private(
    path: Path, key: ec.EllipticCurvePrivateKey, form: serialization.PrivateFormat
) -> None:
    path.touch(mode=0o600)
    path.write_bytes(
        key.private_bytes(serialization.Encoding.PEM, form, serialization.NoEncryption())
    )
