//! The check that a PostgreSQL server is accepting connections.

use super::connection::Connection;
use super::failure::Failure;
use crate::config::PostgresCheck;

const PROTOCOL_3_0: u32 = 3 << 16;

// The first byte of a server's message.
const AUTHENTICATION: u8 = b'R';
const ERROR: u8 = b'E';
const READY: u8 = b'Z';
/// Notices, parameters, the key for cancelling, and the protocol's minor version.
const ASIDES: &[u8] = b"NSKv";

/// What [`AUTHENTICATION`] holds when the server asks for nothing more.
const LOGGED_IN: [u8; 4] = [0; 4];
const TERMINATE: &[u8] = b"X\0\0\0\x04";

/// PgBouncer gives nearly every refusal this code, whether it is full or has lost its server.
const POOLER_ERROR: &[u8] = b"08P01";
/// How those of its messages begin that say that it is full, or that concern only the check's own
/// user or database. PostgreSQL has a code for each of these, and passes with it.
const HARMLESS_POOLER_ERRORS: [&str; 7] = [
    "no more connections allowed",
    "client connections exceeded",
    "no such database",
    "no such user",
    "\"trust\" authentication failed",
    "login rejected",
    "SSL required",
];

/// A server that is full, or refuses only this user or database, passes, and its refusal is returned.
pub async fn check(
    connection: &mut Connection,
    rule: &PostgresCheck,
) -> Result<Option<Failure>, Failure> {
    connection.send(&startup(rule)).await?;
    loop {
        let Message { kind, body } = Message::read(connection).await?;
        match kind {
            // Asked for a password, psql hangs up to prompt for one, so the server logs nothing
            // for that. It would for any message, even `TERMINATE`.
            AUTHENTICATION if body != LOGGED_IN => return Ok(None),
            READY => {
                connection.send(TERMINATE).await.ok();
                return Ok(None);
            }
            ERROR => return judge(&body),
            _ => {}
        }
    }
}

fn startup(rule: &PostgresCheck) -> Vec<u8> {
    let user = &rule.user.0;
    let database = &rule.database.0;
    let parameters = format!("user\0{user}\0database\0{database}\0application_name\0ringway\0\0");
    let length = 8 + parameters.len() as u32;
    [&length.to_be_bytes(), &PROTOCOL_3_0.to_be_bytes(), parameters.as_bytes()].concat()
}

fn judge(error: &[u8]) -> Result<Option<Failure>, Failure> {
    let field = |tag| error.split(|byte| *byte == 0).find_map(|field| field.strip_prefix(&[tag]));
    let is_code = |code: &&[u8]| code.len() == 5 && code.iter().all(u8::is_ascii_alphanumeric);
    let Some(code) = field(b'C').filter(is_code) else {
        return Err(Failure::quoting("postgres error", error));
    };
    let cause = format!("postgres error {}", code.escape_ascii());
    let message = field(b'M').unwrap_or_default();
    let failure = Failure::quoting(cause, message);
    let begins_with = |words: &&str| message.starts_with(words.as_bytes());
    match code {
        // No such role, or no rule for it; no such database; no right to connect to it.
        [b'2', b'8', ..] | b"3D000" | b"42501" => Ok(Some(failure)),
        // Too many connections. It is serving those that it has.
        b"53300" => Ok(Some(failure)),
        POOLER_ERROR if HARMLESS_POOLER_ERRORS.iter().any(begins_with) => Ok(Some(failure)),
        _ => Err(failure),
    }
}

struct Message {
    kind: u8,
    body: Vec<u8>,
}

impl Message {
    async fn read(connection: &mut Connection) -> Result<Self, Failure> {
        let header @ [kind, length @ ..] = connection.peek::<5>().await?;
        // The length counts itself, and not the kind.
        let length = u32::from_be_bytes(length) as usize;
        let is_possible = match kind {
            AUTHENTICATION => length >= 8,
            ERROR | READY => length >= 5,
            _ => length >= 4 && ASIDES.contains(&kind),
        };
        if !is_possible {
            return Err(connection.unexpected());
        }
        let mut message = connection.read_exactly(length.saturating_add(1)).await?;
        Ok(Self { kind, body: message.split_off(header.len()) })
    }
}
