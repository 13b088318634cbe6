import itertools

from printers.protocol import ipp
from printers.protocol.ipp import Message, opening_group, values
from printers.protocol.ipp.codes import GroupTag, Tag, is_success

HEADERS = {"Content-Type": "application/ipp"}
_TAGS = {int: Tag.INTEGER, bool: Tag.BOOLEAN, bytes: Tag.OCTETS, str: Tag.KEYWORD}


def request(operation, uri="ipp://127.0.0.1/printers/x", version=(1, 1), groups=(), **attributes):
    own = {"printer-uri": values(Tag.URI, uri)}
    for name, value in attributes.items():
        items = value if isinstance(value, list) else [value]
        tag = Tag.URI if name.endswith("uri") else _TAGS[type(items[0])]
        own[name.replace("_", "-")] = values(Tag.NAME if name.endswith("name") else tag, *items)
    return Message(version, operation, 42, [opening_group(own), *groups])


def call(http, url, operation, document=b"", **options):
    """A document that is not bytes goes chunked."""
    head = request(operation, options.pop("uri", url.replace("http", "ipp", 1)), **options).encode()
    body = head + document if isinstance(document, bytes) else itertools.chain([head], document)
    return ipp.decode([http.post(url, content=body, headers=HEADERS).raise_for_status().content])


def job_id(answer):
    assert is_success(answer.code), answer
    return answer.group(GroupTag.JOB).number("job-id")
