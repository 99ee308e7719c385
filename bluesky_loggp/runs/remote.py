"""A catalog on a Tiled server. Its API key travels in a header, and is shown nowhere."""

import ipaddress
import os
import re
import warnings
from typing import Any, NamedTuple
from urllib.parse import parse_qs, urlsplit, urlunsplit

KEY_VARIABLE = "TILED_API_KEY"


def is_url(location: object) -> bool:
    """Whether a catalog's location is meant as a URL."""
    # Also one that a Path has left one slash, or that lacks its scheme: as a folder's name, it would show the key.
    return bool(re.search(r"://|^https?:|api_key=", str(location), re.IGNORECASE))


class Server(NamedTuple):
    """The address of a Tiled server, and the key to it."""

    url: str  # holds no secret
    api_key: str | None

    def __repr__(self) -> str:
        return f"Server({self.url!r})"

    @classmethod
    def parse(cls, url: str, api_key: str | None) -> "Server":
        """Check a URL, and separate the key from it. No error repeats the URL, since it may hold the key.

        Parameters
        ----------
        url
            It may end in ``?api_key=...``, as the URLs that Tiled prints do.
        api_key
            The key, if it is neither in the URL nor in the variable TILED_API_KEY.

        Returns
        -------
        Server
        """
        try:
            parts = urlsplit(url.strip())
            sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            sound = False
        if not sound:
            raise ValueError("a catalog is a folder, or a Tiled server's URL such as https://host:8000")
        if "@" in parts.netloc:
            raise ValueError(f"the URL of a catalog cannot hold a user or a password. Put the key in {KEY_VARIABLE}")
        query = parse_qs(parts.query, keep_blank_values=True)
        if set(query) - {"api_key"} or parts.fragment:
            raise ValueError("the URL of a catalog can end in ?api_key=..., and in no other query")
        keys = [*query.get("api_key", []), *([] if api_key is None else [api_key])]
        if len(keys) > 1:
            raise ValueError("the API key is given twice")
        key = keys[0] if keys else os.environ.get(KEY_VARIABLE) or None
        # The HTTP library would refuse other characters too, but it would quote the header.
        if key is not None and not (isinstance(key, str) and re.fullmatch(r"\s*[!-~]+\s*", key)):
            raise ValueError("the API key must be text without spaces, and not empty")
        address = urlunsplit((parts.scheme, parts.netloc, parts.path.rstrip("/"), "", ""))
        return cls(address, key and key.strip())

    @property
    def exposes_key(self) -> bool:
        """Whether the key would cross a network unencrypted."""
        parts = urlsplit(self.url)
        try:
            local = ipaddress.ip_address(parts.hostname or "").is_loopback
        except ValueError:
            local = parts.hostname == "localhost"
        return self.api_key is not None and parts.scheme == "http" and not local


def connect(server: Server) -> Any:
    """Connect to a server, and check that it can store runs and give them back.

    Parameters
    ----------
    server
        Its address and key.

    Returns
    -------
    CatalogOfBlueskyRuns
        Tiled's client for the runs there.
    """
    from bluesky_tiled_plugins import CatalogOfBlueskyRuns
    from tiled.client import Context, from_context

    class DiscreetContext(Context):
        def __repr__(self) -> str:
            return f"<Context of {self.api_uri}>"  # Tiled's own shows how the key begins

    if server.exposes_key:
        warnings.warn(f"{server.url} is not https, so the API key may cross the network unencrypted", stacklevel=4)
    context = None
    try:
        context, path = DiscreetContext.from_any_uri(server.url, api_key=server.api_key)
        if server.api_key is None and context.server_info.authentication.required:
            # Tiled might prompt for a password instead, which nobody answers in a queue server.
            raise PermissionError(f"{server.url} needs an API key. Put it in {KEY_VARIABLE}")
        client = from_context(context, node_path_parts=path, remember_me=False)
        if not isinstance(client, CatalogOfBlueskyRuns):
            raise ValueError(f"{server.url} is no catalog of runs: it lacks the spec CatalogOfBlueskyRuns")
        if client.is_sql and "application/json-seq" not in context.server_info.formats.get("BlueskyRun", ()):
            raise ValueError(
                f"{server.url} cannot give a run's documents back. Its media_types need, under BlueskyRun, "
                "application/json-seq: bluesky_tiled_plugins.exporters:json_seq_exporter"
            )
    except Exception as error:
        if context is not None:
            context.close()
        if type(error) in (PermissionError, ValueError):
            raise
        raise _explained(error, server) from error
    return client


def _explained(error: Exception, server: Server) -> OSError:
    status = getattr(getattr(error, "response", None), "status_code", None)
    if status in (401, 403):
        return PermissionError(f"{server.url} refused the API key: it is wrong, has expired or lacks the rights")
    if status == 404:
        return FileNotFoundError(f"there is no Tiled catalog at {server.url}")
    return ConnectionError(f"no Tiled server answers at {server.url}: {error}")
