"""Exits with 0 once this container's server is ready."""

import http.client
import os
import sys

connection = http.client.HTTPConnection("127.0.0.1", int(os.environ.get("SCCM_PORT", 8000)), timeout=4)
connection.request("GET", "/readyz")
sys.exit(connection.getresponse().status != 200)
