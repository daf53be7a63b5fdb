from http.client import HTTPConnection


def page(node, path):
    """The status and the text of a page at a node's --metrics address."""
    connection = HTTPConnection(node.hello["metrics"].removeprefix("http://"), timeout=10)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()
