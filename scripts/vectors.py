#!/usr/bin/env python3
"""Writes the rings and vectors in tests/fixtures from docs/format.md alone.

It shares no code with the library, so the vectors test the specification too.
It needs the `cryptography` package. Released vectors never change: only add to them.
"""

import base64
import hashlib
import json
import zlib
from dataclasses import dataclass, replace
from pathlib import Path

from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

NOW = 1_760_000_000_000
MINUTE, HOUR = 60_000, 3_600_000
OLD, REVOKED, ACTIVE = 0xA1, 0xB2, 0xC3
NAME, CONTEXT = "__Host-session", "sealstore.session"
IDLE, ABSOLUTE, STORE_LIFETIME = 30 * MINUTE, 12 * HOUR, 24 * HOUR


def secret(key: int) -> bytes:
    """A test key, which is no secret: its id's last byte, 32 times."""
    return bytes([key]) * 32


def seal(body: bytes, purpose: str = "test", binding: str = "", key: int = ACTIVE,
         expires: int = NOW + HOUR, version: int = 1, flags: int = 0,
         material: bytes | None = None, app: str | None = None) -> str:
    salt, nonce = bytes(range(12)), bytes(range(12, 24))
    header = bytes([version, flags]) + key.to_bytes(4, "big") + expires.to_bytes(6, "big") + salt + nonce
    info = f"sealstore/v1~{app}/{purpose}" if app else f"sealstore/v1/{purpose}"
    derived = HKDF(SHA256(), 32, salt, info.encode()).derive(material or secret(key))
    sealed = AESGCM(derived).encrypt(nonce, body, header + binding.encode())
    return base64.urlsafe_b64encode(header + sealed).rstrip(b"=").decode()


def varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def text(value: str) -> bytes:
    return varint(len(value.encode())) + value.encode()


def record_map(records: list[tuple[str, str, str, int | None, int]], written: int = NOW) -> bytes:
    encoded = b"\x01" + varint(written) + varint(1000) + varint(len(records))
    for context, key, value, expires, distance in records:
        encoded += text(context) + text(key) + text(value)
        encoded += (b"\x00" if expires is None else b"\x01" + varint(expires)) + varint(distance)
    return encoded


def case(name: str, blob: str, expect: str, plaintext: str = "hello", binding: str = "",
         max_lifetime: int = HOUR) -> dict[str, object]:
    opens = {"plaintext": plaintext} if expect == "ok" else {}
    return {"name": name, "purpose": "test", "max_lifetime_ms": max_lifetime, "binding": binding,
            "blob": blob, "expect": expect, **opens}


def ring_key(key: int, at: int, revoked: int | None = None) -> dict[str, object]:
    state = {"revoked": revoked} if revoked else {"secret": base64.b64encode(secret(key)).decode()}
    return {"id": f"{key:08x}", "created": at, "activates": at, **state}


def digest(*parts: str) -> bytes:
    return hashlib.sha256(b"".join(len(p.encode()).to_bytes(8, "big") + p.encode() for p in parts)).digest()


def key_digest(*parts: str) -> str:
    return base64.urlsafe_b64encode(digest(*parts)[:24]).decode()


def optional(field: bytes | None) -> bytes:
    return b"\x00" if field is None else b"\x01" + field


def listed(items: list[bytes]) -> bytes:
    return varint(len(items)) + b"".join(items)


def compact(value: object) -> str:
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False)


def ago(minutes: int) -> int:
    return NOW - minutes * MINUTE


@dataclass(frozen=True)
class Cookie:
    name: str
    purpose: str
    plaintext: bytes
    expires: int
    binding: str = ""

    def blob(self) -> str:
        return seal(self.plaintext, self.purpose, self.binding, expires=self.expires)

    def __str__(self) -> str:
        return f"{self.name}={self.blob()}"

    def in_two_parts(self) -> str:
        return f"{self.name}.1={self.blob()[70:]}; {self.name}=2.{self.blob()[:70]}"

    def described(self) -> dict[str, object]:
        return {"purpose": self.purpose, "binding": self.binding, "plaintext": self.plaintext.hex(),
                "expires": self.expires}


def mark(order: int, tag: int, domain: str | None = None) -> bytes:
    return varint(order) + bytes([tag]) + optional(text(domain) if domain else None)


def marker(order: int, tag: int = 0, expires: int = NOW + HOUR) -> Cookie:
    return Cookie(NAME, f"cookie:{NAME}", b"\x05" + mark(order, tag), expires)


@dataclass(frozen=True)
class Session:
    """One session, in each of the forms that it can take."""

    id: str
    user: str | None
    created: int
    tag: int = 0
    order: int | None = None
    domain: str | None = None
    binding: str | None = None
    length: int = ABSOLUTE

    @property
    def ends(self) -> int:
        return self.created + self.length

    def fields(self) -> dict[str, object]:
        return {"cart": ["tea", self.user or "ü"], "visits": 3}

    def authentications(self) -> list[tuple[str, int, int]]:
        return [("password", self.created, self.ends)] if self.user else []

    def services(self) -> list[tuple[str, str]]:
        return [("wiki", f"w-{self.user}")] if self.user else []

    def mark_and_head(self, on_server: bool) -> bytes:
        binding = optional(text(key_digest(self.binding)) if self.binding else None)
        details = varint(self.created) + varint(0) + text(self.user or "") + binding
        head = text(self.id) + varint(self.ends) + optional(None if on_server else details)
        return mark(self.order or self.created, self.tag, self.domain) + head

    def until(self, seen: int, idle: int = IDLE) -> int:
        return min(seen + idle, self.ends)

    def data_group(self, seen: int, idle: int = IDLE) -> bytes:
        fields = [text(name) + text(compact(value)) for name, value in sorted(self.fields().items())]
        authentications = [text(method) + varint(at) + varint(end) for method, at, end in self.authentications()]
        services = [text(service) + text(its_id) for service, its_id in self.services()]
        activity = varint(seen) + varint(self.until(seen, idle))
        return activity + listed(fields) + listed(authentications) + listed(services)

    def identity(self, on_server: bool = False) -> Cookie:
        return Cookie(NAME, f"cookie:{NAME}", b"\x04" + self.mark_and_head(on_server), self.ends)

    def data(self, seen: int | None = None, idle: int = IDLE) -> Cookie:
        plaintext = b"\x07" + self.data_group(seen or self.created, idle)
        return Cookie(f"{NAME}.d{self.tag}", f"cookie:{NAME}.d", plaintext, self.ends, self.id)

    def both(self) -> list[Cookie]:
        return [self.identity(), self.data()]

    def activity(self, seen: int, idle: int = IDLE) -> Cookie:
        name, until = f"{NAME}.t{self.tag if self.user else 'a'}", self.until(seen, idle)
        return Cookie(name, f"cookie:{NAME}.t", b"\x08" + varint(seen) + varint(until), until, self.id)

    def anonymous(self, seen: int | None = None, on_server: bool = False) -> Cookie:
        data = optional(None if on_server else self.data_group(seen or self.created))
        return Cookie(f"{NAME}.a", f"cookie:{NAME}.a", b"\x06" + self.mark_and_head(on_server) + data, self.ends)

    def members(self) -> dict[str, object]:
        return {"i": self.id, "c": self.created, "e": self.ends, "r": 0, "p": self.user, "b": None,
                "d": self.fields(), "a": self.authentications(), "s": self.services()}

    def on_server(self, expires: int, span: int | None) -> dict[str, object]:
        value = self.members() | ({} if span is None else {"t": span})
        return {"context": CONTEXT, "key": key_digest(self.id), "value": compact(value), "expires": expires}

    def as_record(self, expires: int) -> tuple[str, str, str, int, int]:
        return (CONTEXT, "s", compact(list(self.members().values())), expires, 0)

    def single_cookie(self, written: int, idle: int = IDLE) -> Cookie:
        return store(NAME, [self.as_record(self.until(written, idle))], written)


def store(name: str, records: list, written: int = NOW, owner: list[str] | None = None) -> Cookie:
    lead = b"" if owner is None else b"\x03" + digest("owner", *owner)[:16]
    return Cookie(name, f"cookie:{name}", lead + record_map(records, written), NOW + HOUR)


def header(cookies: list) -> str:
    return "; ".join(map(str, cookies))


def session_case(name: str, cookies: list, found: Session | None, sets: list[Cookie] | None = None,
                 removes: tuple[str, ...] = (), **request: object) -> dict[str, object]:
    """`request` may hold `binding`, `server` (its records), `store` (in place of `session`) and `sign_out`.

    With `sets`, the vector also gives all the cookies of the response, and `None` for each that it removes.
    """
    vector = {"name": name, "header": header(cookies), **request, "expect": "none"}
    if found:
        vector["expect"] = "signed_in" if found.user else "anonymous"
        vector["session"] = {"id": found.id, "user": found.user, "created": found.created, "fields": found.fields(),
                             "authentications": found.authentications(), "services": found.services()}
    if sets is not None:
        vector["response"] = {cookie.name: cookie.described() for cookie in sets} | dict.fromkeys(removes)
    return vector


ANN = Session("A" * 22, "ann", ago(2))
BOB = Session("B" * 22, "bob", ago(1), tag=1)
GUEST = Session("G" * 22, None, ago(1))


def session_cases() -> list[dict[str, object]]:
    case = session_case
    old, old_guest = replace(ANN, created=ago(120)), replace(GUEST, created=ago(60))
    bound, blind = replace(ANN, binding="192.0.2.1"), replace(ANN, tag=9, domain="example.org")
    bob_at_0, tied = replace(BOB, tag=0), replace(BOB, order=ANN.created)
    as_anonymous = {"name": f"{NAME}.a", "purpose": f"cookie:{NAME}.a", "binding": ""}
    longer = replace(ANN, created=ago(12 * 60), length=24 * HOUR)
    handle = store(NAME, [(CONTEXT, "i", old.id, old.ends, 0)], old.created)
    live = [old.on_server(NOW + 29 * MINUTE, IDLE)]

    def one_record(span: int | None) -> list[Cookie]:
        beside = [] if span is None else [("", "t", str(span), old.ends, 1)]
        return [store("__Host-s", [old.as_record(NOW + 10 * MINUTE), *beside])]

    return [
        case("signed in, with no activity", ANN.both(), ANN, []),
        case("signed in, kept alive by activity", [*old.both(), old.activity(ago(3))], old, [old.activity(NOW)]),
        case("signed in, kept alive by a write", [old.identity(), old.data(ago(1))], old, [old.activity(NOW)]),
        case("signed in, with fresh data and activity", [old.identity(), old.data(ago(1)), old.activity(ago(2))], old, []),
        case("signed in, in parts", [ANN.identity().in_two_parts(), ANN.data().in_two_parts()], ANN),
        case("signed in, with tag 9 and a domain", blind.both(), blind),
        case("signed in, beside an earlier session's data", [ANN.data(), *BOB.both()], BOB, [], (f"{NAME}.d0",)),
        case("signed in, beside an anonymous session", [*ANN.both(), GUEST.anonymous()], ANN),
        case("idle", old.both(), None, []),
        case("idle from this moment", [old.identity(), old.data(ago(30))], None),
        case("idle, under a lowered timeout", [*old.both(), old.activity(ago(30), 2 * HOUR)], None),
        case("idle, under a raised timeout", [old.identity(), old.data(ago(10), 10 * MINUTE)], None),
        case("idle, with another session's activity", [*old.both(), bob_at_0.activity(NOW)], None),
        case("past a lowered absolute timeout", [longer.identity(), longer.data(NOW)], None),
        case("created in 5 minutes", replace(ANN, created=ago(-5)).both(), replace(ANN, created=ago(-5))),
        case("created later than that", replace(ANN, created=ago(-5) + 1).both(), None),
        case("same binding", bound.both(), bound, binding="192.0.2.1"),
        case("other binding", bound.both(), None, binding="192.0.2.2"),
        case("data missing", [ANN.identity(), ANN.activity(NOW)], None),
        case("identity missing", [ANN.data(), ANN.activity(NOW)], None),
        case("data bound to another id", [ANN.identity(), bob_at_0.data()], None),
        case("data under another tag", [ANN.identity(), replace(ANN, tag=1).data()], None),
        case("data with a trailing byte", [ANN.identity(), replace(ANN.data(), plaintext=ANN.data().plaintext + b"\0")], None),
        case("activity in place of data", [ANN.identity(), replace(ANN.data(), plaintext=ANN.activity(NOW).plaintext)], None),
        case("identity with no user", GUEST.both(), None),
        case("identity with tag 10", [replace(ANN, tag=10).identity(), ANN.data()], None),
        case("identity with a bad domain", replace(ANN, domain="example.org; Path=/x").both(), None),
        case("anonymous", [GUEST.anonymous()], GUEST, []),
        case("anonymous, kept alive by activity", [old_guest.anonymous(), old_guest.activity(ago(5))], old_guest,
             [old_guest.activity(NOW)]),
        case("anonymous and idle", [old_guest.anonymous()], None),
        case("anonymous, after a marker", [marker(GUEST.created - 1), GUEST.anonymous()], GUEST),
        case("anonymous, after an idle session", [*old.both(), GUEST.anonymous()], GUEST),
        case("anonymous, hidden by a newer marker", [marker(NOW), GUEST.anonymous()], None),
        case("anonymous, hidden by a marker of the same order", [marker(GUEST.created), GUEST.anonymous()], None),
        case("anonymous, hidden by a newer identity with no data", [ANN.identity(), old_guest.anonymous(NOW)], None),
        case("signed-in data moved to the anonymous name", [replace(ANN.data(), name=f"{NAME}.a")], None),
        case("signed-in data sealed for the anonymous name", [replace(ANN.data(), **as_anonymous)], None),
        case("anonymous session with a user", [ANN.anonymous()], None),
        case("marker", [marker(NOW), ANN.data(), ANN.activity(NOW)], None),
        case("signing out", [*old.both(), old.activity(ago(1))], old, [marker(NOW, 0, old.ends + 5 * MINUTE)],
             (f"{NAME}.d0", f"{NAME}.t0"), sign_out=True),
        case("signing out, behind the clock of the sign-in", replace(BOB, order=NOW + 7).both(), BOB,
             [marker(NOW + 8, 1, BOB.ends + 5 * MINUTE)], (f"{NAME}.d1",), sign_out=True),
        case("signing out of an anonymous session", [GUEST.anonymous()], GUEST, [], (NAME, f"{NAME}.a"), sign_out=True),
        case("two identities, the newer first", [*BOB.both(), *ANN.both()], BOB),
        case("two identities, the newer last", [*ANN.both(), *BOB.both()], BOB),
        case("two identities of the same order", [*tied.both(), *ANN.both()], ANN),
        case("two identities, the newer with no data", [*ANN.both(), BOB.identity()], None),
        case("an identity and a newer marker", [marker(NOW), *ANN.both()], None),
        case("an identity and an older marker", [*ANN.both(), marker(ago(3))], ANN),
        case("two copies of data", [old.identity(), old.data(NOW), old.data()], old),
        case("two copies of activity", [*old.both(), old.activity(NOW), old.activity(ago(60), 2 * HOUR)], old),
        case("garbage beside each cookie", [f"{NAME}=x", f"{NAME}.d0=x", *ANN.both()], ANN),
        case("single cookie", [old.single_cookie(ago(10))], old, [replace(old, order=NOW).identity(), old.data(NOW)]),
        case("single cookie, anonymous", [GUEST.single_cookie(ago(1))], GUEST,
             [replace(GUEST, order=NOW).anonymous(NOW)], (NAME,)),
        case("single cookie, idle under a lowered timeout", [old.single_cookie(ago(30), 2 * HOUR)], None),
        case("single cookie and an older identity", [*ANN.both(), BOB.single_cookie(NOW)], ANN),
        case("single cookie and an older marker", [marker(ago(3)), BOB.single_cookie(NOW)], None),
        case("on a server", [old.identity(on_server=True)], old, [], server=live),
        case("on a server, anonymous", [GUEST.anonymous(on_server=True)], GUEST, [],
             server=[GUEST.on_server(GUEST.until(GUEST.created), IDLE)]),
        case("on a server, with no record", [old.identity(on_server=True)], None, server=[]),
        case("on a server, within a lowered timeout", [old.identity(on_server=True)], old,
             server=[old.on_server(NOW + HOUR, HOUR + IDLE - 1)]),
        case("on a server, idle under a lowered timeout", [old.identity(on_server=True)], None,
             server=[old.on_server(NOW + HOUR, HOUR + IDLE)]),
        case("on a server, with no span", [old.identity(on_server=True)], old, server=[old.on_server(NOW + 1, None)]),
        case("on a server, single cookie", [handle], old, [replace(old, order=NOW).identity(on_server=True)], server=live),
        case("on a server, signing out", [old.identity(on_server=True)], old, [], (NAME,), server=live, sign_out=True),
        case("on a server, for a reader with none", [ANN.identity(on_server=True), ANN.data()], None),
        case("in cookies, for a reader with a server", [old.identity(), old.data(NOW)], None, server=live),
        case("one record, with no span", one_record(None), old, store="s"),
        case("one record, within a lowered timeout", one_record(40 * MINUTE - 1), old, store="s"),
        case("one record, idle under a lowered timeout", one_record(40 * MINUTE), None, store="s"),
        case("one record among the store's others", [store(f"{NAME}.r", [ANN.as_record(NOW + MINUTE)])], ANN),
    ]


def store_cases() -> list[dict[str, object]]:
    """Each expects the value of the record `k` in the context `c`, or `None`. Only `tied` is tied to its user."""

    def case(name: str, read: str, cookies: list, expect: str | None) -> dict[str, object]:
        return {"name": name, "store": read, "header": header(cookies), "expect": expect}

    def holding(name: str, value: str, written: int = NOW, owner: list[str] | None = None) -> Cookie:
        return store(name, [("c", "k", value, None, 0)], written, owner)

    plain, tied, records = "__Host-s", "__Host-tied", f"{NAME}.r"
    older, newer = holding(plain, "older", NOW - 1), holding(plain, "newer")
    anns, nobodys = holding(tied, "ann's", owner=["ann"]), holding(tied, "nobody's", owner=[])
    single = store(NAME, [("c", "k", "single", None, 1), ANN.as_record(NOW + MINUTE)], ago(1))
    return [
        case("two copies, the newer first", "s", [newer, older], "newer"),
        case("two copies, the newer last", "s", [older, newer], "newer"),
        case("two copies written together", "s", [newer, holding(plain, "last")], "last"),
        case("two copies, the newer empty", "s", [store(plain, []), older], None),
        case("just within its lifetime", "s", [holding(plain, "v", NOW - STORE_LIFETIME + 1)], "v"),
        case("written a lifetime ago", "s", [holding(plain, "v", NOW - STORE_LIFETIME)], None),
        case("owned, for its owner", "tied", [*ANN.both(), anns], "ann's"),
        case("owned, for another user", "tied", [*BOB.both(), anns], None),
        case("owned, for nobody", "tied", [anns], None),
        case("owned by nobody, for nobody", "tied", [nobodys], "nobody's"),
        case("owned by nobody, in an anonymous session", "tied", [GUEST.anonymous(), nobodys], "nobody's"),
        case("owned by nobody, for a user", "tied", [*ANN.both(), nobodys], None),
        case("not owned, in a tied store", "tied", [holding(tied, "v")], None),
        case("owned, in a store that is not tied", "s", [holding(plain, "ann's", owner=["ann"])], "ann's"),
        case("records beside a session", "session", [*ANN.both(), holding(records, "own")], "own"),
        case("records in a single cookie", "session", [single], "single"),
        case("records in a newer single cookie", "session", [single, holding(records, "own", ago(2))], "single"),
        case("records in both, written together", "session", [holding(records, "own", ago(1)), single], "own"),
    ]


def named_vectors(app: str, shared_ring: str) -> dict[str, object]:
    """What the application `app` stores. Its lockout `password` has locked `bob`."""

    def blob(name: str, sealed_by: str | None, expect: str) -> dict[str, object]:
        return {"name": name, "purpose": "test", "blob": seal(b"hello", app=sealed_by), "expect": expect}

    def cookie(plain: Cookie) -> str:
        name, purpose = (it.replace("__Host-", f"__Host-{app}~") for it in (plain.name, plain.purpose))
        return f"{name}={seal(plain.plaintext, purpose, plain.binding, expires=plain.expires, app=app)}"

    def record(context: str, key: str, value: str) -> dict[str, str]:
        rest = f":{context}" if len(context.encode()) <= 200 else f"#{key_digest(context)}"
        return {"context": context, "stored_context": f"sealstore.app:{app}{rest}", "key": key, "value": value}

    return {
        "now": NOW,
        "app": app,
        "blobs": [blob("its own", app, "ok"), blob("another's", "admin", "authentication"),
                  blob("unnamed", None, "authentication")],
        "session": {"header": header([cookie(it) for it in ANN.both()]), "user": ANN.user},
        "records": [record("é" * 100, "k", "longest plain context"), record("é" * 100 + "x", "k", "shortest digested"),
                    record("sealstore.lockout", key_digest("password", "bob"), "5"),
                    record("sealstore.cluster", "ring", shared_ring)],
    }


def main() -> None:
    good = seal(b"hello!")
    blobs = [
        case("plain", seal(b"hello"), "ok"),
        case("empty", seal(b""), "ok", ""),
        case("bound", seal(b"hello", binding="b"), "ok", binding="b"),
        case("compressed", seal(zlib.compress(b"ab" * 50, wbits=-15), flags=1), "ok", "ab" * 50),
        case("replaced key, long purpose", seal(b"hello", key=OLD), "ok", max_lifetime=20_000 * HOUR),
        case("replaced key, short purpose", seal(b"hello", key=OLD), "retired_key"),
        case("revoked key", seal(b"hello", key=REVOKED), "revoked_key"),
        case("unknown key", seal(b"hello", key=0xD4), "unknown_key"),
        case("expires now", seal(b"hello", expires=NOW), "expired"),
        case("other purpose", seal(b"hello", "other"), "authentication"),
        case("other binding", seal(b"hello", binding="b"), "authentication"),
        case("changed ciphertext", good[:50] + ("B" if good[50] == "A" else "A") + good[51:], "authentication"),
        case("later version", seal(b"hello", version=2), "malformed"),
        case("unknown flag", seal(b"hello", flags=2), "malformed"),
        case("not deflate", seal(b"\xff\xff", flags=1), "malformed"),
        case("padded", good + "==", "malformed"),
        case("stray trailing bits", good[:-1] + chr(ord(good[-1]) + 1), "malformed"),
        case("too short", good[:68], "malformed"),
    ]
    records = [("cart", "tea", "2", None, 1), ("", "zoë", "ü", NOW + 1234, 0), ("prefs", "theme", "dark", None, 7)]
    whole = seal(record_map(records), "cookie:__Host-s")
    cookies = [
        {"name": "one cookie", "header": f"__Host-s={whole}", "expect": "ok"},
        {"name": "two chunks", "header": f"__Host-s.1={whole[70:]}; __Host-s=2.{whole[:70]}", "expect": "ok"},
        {"name": "missing chunk", "header": f"__Host-s=2.{whole[:70]}", "expect": "malformed"},
        {"name": "unsorted", "header": "__Host-s=" + seal(record_map(records[::-1]), "cookie:__Host-s"), "expect": "malformed"},
        {"name": "trailing byte", "header": "__Host-s=" + seal(record_map(records) + b"\0", "cookie:__Host-s"), "expect": "malformed"},
    ]
    expected = [
        {"context": context or "cart", "key": key, "value": value, "expires": expires, "version": 1000 - distance}
        for context, key, value, expires, distance in records
    ]
    keys = [ring_key(OLD, 1_600_000_000_000), ring_key(REVOKED, 1_700_000_000_000, 1_750_000_001_000),
            ring_key(ACTIVE, 1_750_000_000_000)]
    fixtures = Path(__file__).parent.parent / "tests" / "fixtures"
    for name, document in [
        ("ring.json", {"format": 1, "generation": 4, "keys": keys}),
        ("vectors.json", {"now": NOW, "blobs": blobs, "cookies": cookies, "records": expected}),
        ("sessions.json", {"now": NOW, "idle_timeout_ms": IDLE, "absolute_timeout_ms": ABSOLUTE,
                           "store_lifetime_ms": STORE_LIFETIME, "sessions": session_cases(), "stores": store_cases()}),
    ]:
        (fixtures / name).write_text(json.dumps(document, indent=2) + "\n")
    root = bytes(32)
    root_id = int.from_bytes(HKDF(SHA256(), 4, b"sealstore/v1/root-id", b"").derive(root), "big")
    shared = b"lineage\n" + (fixtures / "ring.json").read_bytes()
    blob = seal(shared, "sealstore:ring", key=root_id, expires=253_402_300_799_999, material=root)
    (fixtures / "shared-ring.txt").write_text(blob + "\n")
    blob = seal(shared, "sealstore:ring", key=root_id, expires=253_402_300_799_999, material=root, app="forum")
    (fixtures / "named.json").write_text(json.dumps(named_vectors("forum", blob), indent=2) + "\n")


if __name__ == "__main__":
    main()
