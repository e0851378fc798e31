import click

from heartward.cli import settings


@click.command()
@settings.database
def command(database_url: str) -> None:
    """Bring the database's tables up to date. Services do so too, if their role may."""
    from heartward.store.migrate import migrate

    applied = migrate(database_url)
    click.echo(f"Applied migrations {', '.join(map(str, applied))}." if applied else "The database is up to date.")
