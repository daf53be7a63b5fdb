import json
from http.client import HTTPConnection
from urllib.parse import urlencode


def page(node, path):
    """The status and the text of a page at a node's --metrics address."""
    connection = HTTPConnection(node.hello["metrics"].removeprefix("http://"), timeout=10)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


def fetched(url, path, method="GET", **headers):
    """The response to one request, with its content in `body`."""
    connection = HTTPConnection(url.removeprefix("http://"), timeout=60)
    try:
        connection.request(
            method, path, headers={k.replace("_", "-"): v for k, v in headers.items()}
        )
        response = connection.getresponse()
        response.body = response.read()
        return response
    finally:
        connection.close()


def state(url, **query):
    """What the operator's page is told."""
    return json.loads(fetched(url, f"/state?{urlencode(query)}").body)


def variables(loop):
    """From a page's `loop`, each variable's entries by its name."""
    columns = ("statuses", "values", "commands", "set_points", "low", "high")
    return {
        caption["name"]: caption | {key: loop[key][i] for key in columns}
        for i, caption in enumerate(loop["captions"])
    }
