"""`fedmix app`: a folder that `flwr run` accepts, with the config of the proxy that guards it."""

import json
from importlib.metadata import distribution, version
from pathlib import Path

from fedmix.apps.config import KEYS
from fedmix.errors import FedmixError, require

PROJECT = """\
[project]
name = "fedmix-app"
version = "1.0.0"
description = "Fits a fedmix model to the nodes' tables"
license = {{ file = "LICENSE" }}
dependencies = ["fedmix=={version}", "flwr>={flower}"]

[tool.flwr.app]
publisher = "fedmix"
fab-format-version = 1
flwr-version-target = "{flower}"
fab-include = ["server_app.py", "client_app.py", "LICENSE"]  # all that is sent, with this file

[tool.flwr.app.components]
serverapp = "server_app:app"
clientapp = "client_app:app"

# Edit these, or override them with `flwr run . --run-config "KEY=VALUE ..."`.
# A node's own config overrides the keys that name columns.
[tool.flwr.app.config]
{keys}"""

APP = """\
from fedmix.apps.{side} import {side}_app

app = {side}_app()
"""

PROXY = """\
# The SuperLink's port also serves Flower's Control API, with which anyone can start a run and run
# code there. So the SuperLink stays on 127.0.0.1, and nodes reach it only through this proxy.
# Start it with: nginx -p FOLDER -c nginx.conf. Relative paths start at this folder.
pid nginx.pid;
error_log nginx.log;
events {}
http {
    access_log off;
    server_tokens off;
    # So that it needs no root.
    client_body_temp_path nginx-temp;
    proxy_temp_path nginx-temp;
    fastcgi_temp_path nginx-temp;
    uwsgi_temp_path nginx-temp;
    scgi_temp_path nginx-temp;

    upstream superlink {
        server 127.0.0.1:8000;
        keepalive 32;
        keepalive_timeout 4s;  # the SuperLink closes an idle connection after 5 s
    }

    server {
        listen 127.0.0.1:8443 ssl;  # for nodes on other hosts, put an address that they reach
        ssl_certificate link.pem;
        ssl_certificate_key link.key;
        ssl_protocols TLSv1.2 TLSv1.3;

        location /v1/fleet/ {
            # With a path here, nginx passes on the path that it matched, with any ".." resolved.
            proxy_pass https://superlink/v1/fleet/;
            proxy_http_version 1.1;
            proxy_set_header Connection "";
            client_max_body_size 256m;
            proxy_request_buffering off;  # so that no reply is written to disk
            proxy_buffering off;
        }
        location / {
            return 403;
        }
    }
}
"""


def write_app(folder: Path) -> list[str]:
    """The names of the files written. If one of them exists, none is."""
    keys = (f"# {k.meaning}\n{name} = {json.dumps(k.default)}\n" for name, k in KEYS.items())
    own = distribution("fedmix")
    files = {
        "pyproject.toml": PROJECT.format(
            version=own.version, flower=version("flwr"), keys="".join(keys)
        ),
        "LICENSE": own.read_text("licenses/LICENSE") or "Apache-2.0\n",
        "server_app.py": APP.format(side="server"),
        "client_app.py": APP.format(side="client"),
        "nginx.conf": PROXY,
    }
    for path in (folder / name for name in files):
        taken = path.exists() or path.is_symlink()
        require(not taken, f"{path} exists, and no file is replaced; choose another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            with (folder / name).open("x", encoding="utf-8") as file:
                file.write(text)
    except OSError as error:
        raise FedmixError(f"cannot write the app to {folder}: {error.strerror}") from None
    return list(files)
