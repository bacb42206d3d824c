"""Waiting for a JupyterLab that a test has started."""

import socket
import time


def wait_until_listening(port, deadline):
    """Jupyter announces its address a moment before it opens the port."""
    while True:
        try:
            socket.create_connection(("127.0.0.1", port)).close()
            return
        except ConnectionRefusedError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)
