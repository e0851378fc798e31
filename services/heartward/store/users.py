"""The console's users, and their passwords, sessions, API tokens and login links."""

import functools
import hashlib
import re
import secrets
import unicodedata
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal, get_args

from argon2 import PasswordHasher
from argon2.exceptions import VerificationError
from psycopg.rows import class_row

from heartward.store.database import Connection
from heartward.store.registry import Refused

Role = Literal["viewer", "clinician", "administrator"]
CredentialKind = Literal["session", "token", "link"]

ROLES: tuple[Role, ...] = get_args(Role)
FIRST_ADMINISTRATOR = "admin"
PASSWORD_LENGTHS = (10, 200)
# Counted from its last use, so a central station that stays open is never logged out.
SESSION_IDLE = timedelta(hours=12)
LINK_LIFETIME = timedelta(hours=24)

_NAME = r"[a-z0-9][a-z0-9_.@-]{0,63}"
_EMAIL = r"[A-Za-z0-9.!#$%&'*+/=?^_`{|}~-]{1,64}@[A-Za-z0-9.-]{1,190}"
_COLUMNS = "name, role, wards, email, password_hash IS NOT NULL AS has_password"
# OWASP's lightest argon2id profile, since the console may share a small machine with the alarms.
_hasher = PasswordHasher(time_cost=2, memory_cost=19 * 1024, parallelism=1)


@dataclass(frozen=True)
class User:
    name: str
    role: Role
    wards: list[str] | None = None  # None for every ward
    email: str = ""
    has_password: bool = False

    def is_at_least(self, role: Role) -> bool:
        return ROLES.index(self.role) >= ROLES.index(role)

    def sees(self, ward: str) -> bool:
        return self.wards is None or ward in self.wards

    def check(self) -> None:
        if not re.fullmatch(_NAME, self.name):
            raise Refused("name", "must be 1 to 64 small letters, digits, '_', '.', '@' or '-'")
        if self.wards is not None and self.role == "administrator":
            raise Refused("wards", "an administrator sees every ward")
        if self.wards == []:
            raise Refused("wards", "name at least one ward, or allow all of them")
        if self.email and not re.fullmatch(_EMAIL, self.email):
            raise Refused("email", "must be one address, such as name@example.org")


@dataclass(frozen=True)
class Token:
    id: int
    user_name: str
    label: str
    created_at: datetime
    used_at: datetime | None
    expires_at: datetime


def list_users(connection: Connection) -> list[User]:
    return connection.cursor(row_factory=class_row(User)).execute(f"SELECT {_COLUMNS} FROM users ORDER BY 1").fetchall()


def find_user(connection: Connection, name: str) -> User | None:
    cursor = connection.cursor(row_factory=class_row(User))
    return cursor.execute(f"SELECT {_COLUMNS} FROM users WHERE name = %s", [name]).fetchone()


def get_user(connection: Connection, name: str) -> User:
    if user := find_user(connection, name):
        return user
    raise Refused("name", f"there is no user {name}")


def add_user(connection: Connection, user: User) -> None:
    user.check()
    insertion = "INSERT INTO users (name, role, wards, email) VALUES (%s, %s, %s, %s) ON CONFLICT DO NOTHING"
    if not connection.execute(insertion, [user.name, user.role, user.wards, user.email]).rowcount:
        raise Refused("name", f"there is a user {user.name} already")


def change_user(connection: Connection, user: User) -> None:
    user.check()
    with connection.transaction():
        get_user(connection, user.name)
        if user.role != "administrator":
            _refuse_last_administrator(connection, user.name)
        update = "UPDATE users SET role = %s, wards = %s, email = %s WHERE name = %s"
        connection.execute(update, [user.role, user.wards, user.email, user.name])


def remove_user(connection: Connection, name: str) -> None:
    with connection.transaction():
        get_user(connection, name)
        _refuse_last_administrator(connection, name)
        connection.execute("DELETE FROM users WHERE name = %s", [name])


def _refuse_last_administrator(connection: Connection, name: str) -> None:
    if connection.execute("SELECT name FROM users WHERE role = 'administrator' FOR UPDATE").fetchall() == [(name,)]:
        raise Refused("role", f"{name} is the only administrator; make another one first")


def ensure_administrator(connection: Connection) -> User:
    """The oldest administrator. Where there is none it makes one, who has no password and needs a login link."""
    query = f"SELECT {_COLUMNS} FROM users WHERE role = 'administrator' ORDER BY created_at LIMIT 1"
    if user := connection.cursor(row_factory=class_row(User)).execute(query).fetchone():
        return user
    connection.execute(
        "INSERT INTO users (name, role) VALUES (%s, 'administrator') ON CONFLICT DO NOTHING", [FIRST_ADMINISTRATOR]
    )
    if (user := get_user(connection, FIRST_ADMINISTRATOR)).role != "administrator":
        raise Refused("role", "there is no administrator; make one with `heartward user add NAME --role administrator`")
    return user


def set_password(connection: Connection, name: str, password: str | None, session: str = "") -> None:
    """Also ends the user's login links, and sessions but this one. With None, only a new link lets the user in."""
    shortest, longest = PASSWORD_LENGTHS
    if password is not None and not shortest <= len(password) <= longest:
        raise Refused("password", f"must be {shortest} to {longest} characters long")
    hashed = password and _hasher.hash(_normal(password))
    with connection.transaction():
        get_user(connection, name)
        connection.execute("UPDATE users SET password_hash = %s WHERE name = %s", [hashed, name])
        deletion = "DELETE FROM credentials WHERE user_name = %s AND kind <> 'token' AND digest <> %s"
        connection.execute(deletion, [name, _digest(session)])


def check_password(connection: Connection, name: str, password: str) -> bool:
    """Takes as long for an unknown name, so that its speed does not tell which names exist."""
    row = connection.execute("SELECT password_hash FROM users WHERE name = %s", [name]).fetchone()
    try:
        return _hasher.verify(row[0] if row and row[0] else _unmatchable_hash(), _normal(password))
    except VerificationError:
        return False


@functools.cache
def _unmatchable_hash() -> str:
    return _hasher.hash(secrets.token_bytes())


def _normal(password: str) -> str:
    """Keyboards differ in how they compose accented letters."""
    return unicodedata.normalize("NFKC", password)


def _digest(secret: str) -> bytes:
    return hashlib.sha256(secret.encode(errors="replace")).digest()


def issue(connection: Connection, kind: CredentialKind, name: str, lifetime: timedelta, label: str = "") -> str:
    """Returns the new secret, which cannot be read again."""
    get_user(connection, name)
    secret = f"hw{kind[0]}_{secrets.token_urlsafe(24)}"
    connection.execute("DELETE FROM credentials WHERE expires_at < now()")
    connection.execute(
        "INSERT INTO credentials (digest, kind, user_name, label, expires_at) VALUES (%s, %s, %s, %s, now() + %s)",
        [_digest(secret), kind, name, label, lifetime],
    )
    return secret


def login_link(connection: Connection, console_url: str, name: str | None = None) -> str:
    """A link that logs in once. Without a name it is an administrator's, who is made if there is none."""
    secret = issue(connection, "link", name or ensure_administrator(connection).name, LINK_LIFETIME)
    return f"{console_url}/login/{secret}"


def holder(connection: Connection, kind: CredentialKind, secret: str) -> User | None:
    """The user whom a session or token stands for."""
    row = connection.execute(
        f"SELECT id, used_at > now() - interval '5 min', {_COLUMNS} FROM credentials JOIN users ON name = user_name"
        " WHERE digest = %s AND kind = %s AND expires_at > now()",
        [_digest(secret), kind],
    ).fetchone()
    if row is None:
        return None
    credential_id, used_lately, *fields = row
    if not used_lately:
        connection.execute(
            "UPDATE credentials SET used_at = now(),"
            " expires_at = CASE kind WHEN 'session' THEN now() + %s ELSE expires_at END WHERE id = %s",
            [SESSION_IDLE, credential_id],
        )
    return User(*fields)


def use_up(connection: Connection, kind: CredentialKind, secret: str) -> str | None:
    """Ends a link or session. Returns its user's name if it was still good."""
    row = connection.execute(
        "DELETE FROM credentials WHERE digest = %s AND kind = %s AND expires_at > now() RETURNING user_name",
        [_digest(secret), kind],
    ).fetchone()
    return row[0] if row else None


def list_tokens(connection: Connection, name: str | None = None) -> list[Token]:
    query = (
        "SELECT id, user_name, label, created_at, used_at, expires_at FROM credentials"
        " WHERE kind = 'token' AND expires_at > now() AND user_name = coalesce(%s, user_name) ORDER BY id"
    )
    return connection.cursor(row_factory=class_row(Token)).execute(query, [name]).fetchall()


def revoke_token(connection: Connection, token_id: int, name: str | None = None) -> bool:
    """With a name, only that user's own."""
    deletion = "DELETE FROM credentials WHERE kind = 'token' AND id = %s AND user_name = coalesce(%s, user_name)"
    return bool(connection.execute(deletion, [token_id, name]).rowcount)
