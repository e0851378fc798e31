"""The child's side of `jobs`."""

import json
import os
import pickle
import sys

from heartward.errors import UserError
from heartward.store.database import connect

NICENESS = 10  # monitoring goes first


def main() -> None:
    os.nice(NICENESS)
    output = sys.stdout.buffer
    sys.stdout = sys.stderr  # a library that prints must not corrupt the file
    database_url, work, args, kwargs = pickle.load(sys.stdin.buffer)

    def announce(**head: object) -> None:
        output.write(json.dumps(head).encode() + b"\n")
        output.flush()

    with connect(database_url) as connection:
        try:
            product = work(connection, *args, **kwargs)
        except UserError as error:
            announce(problem=getattr(error, "problem", str(error)), field=getattr(error, "field", None))
            return
        announce(filename=product.filename, media_type=product.media_type)
        output.writelines(product.chunks)
        output.flush()


if __name__ == "__main__":
    main()
