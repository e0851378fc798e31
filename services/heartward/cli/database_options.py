"""For commands that, unlike those with `settings.database`, have work to do when nothing is running."""

from pathlib import Path

import click

from heartward.cli import settings


def _database_url(value: str) -> str:
    from heartward.store.database import check_url

    return check_url(settings.secret(value))


database_or_folder = settings.together(
    settings.setting(
        "--database-url", callback=settings.checked(_database_url), help="The cluster's database, or file:PATH."
    ),
    settings.setting(
        "--data-dir",
        type=click.Path(file_okay=False, path_type=Path),
        default=settings.default_data_dir,
        show_default=False,
        help="Otherwise, the folder of `heartward serve`.",
    ),
)
