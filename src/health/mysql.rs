//! The check by a MySQL or MariaDB login with no password.
//!
//! A server counts every handshake that is broken off, and blocks an address after
//! `max_connect_errors` of them in a row. So a login is seen through even when it cannot succeed.

use super::connection::Connection;
use super::failure::Failure;
use crate::config::MysqlCheck;

/// Three bytes of length, and the packet's number in the exchange.
const HEADER: usize = 4;

// The first byte of a server's packet.
const OK: u8 = 0x00;
const MORE_DATA: u8 = 0x01;
const GREETING: u8 = 0x0a;
const SWITCH_PLUGIN: u8 = 0xfe;
const ERROR: u8 = 0xff;
/// After [`MORE_DATA`], `caching_sha2_password` says with this that an [`OK`] follows.
const ACCEPTED: u8 = 0x03;

// Capabilities.
const LONG_PASSWORD: u32 = 1;
const PROTOCOL_41: u32 = 1 << 9;
const SECURE_CONNECTION: u32 = 1 << 15;
const PLUGIN_AUTH: u32 = 1 << 19;

const MAX_PACKET_SIZE: u32 = 1 << 24;
const UTF8_GENERAL_CI: u8 = 33;
const NATIVE_PASSWORD: &[u8] = b"mysql_native_password";
/// What a new account has in MariaDB and MySQL 5, and in later versions of MySQL.
const USUAL_PLUGINS: [&[u8]; 2] = [NATIVE_PASSWORD, b"caching_sha2_password"];
/// A whole packet, which begins an exchange of its own.
const QUIT: &[u8] = &[1, 0, 0, 0, 0x01];
/// No plugin needs nearly so many.
const MAX_ROUNDS: usize = 8;

/// Too many connections: in all, for each user, and for this account. The server is serving those
/// that it has, and to call it down could cut them.
const FULL: [u16; 3] = [1040, 1203, 1226];

/// What a check leaves for the next one of its backend.
#[derive(Default)]
pub struct Memory {
    /// The plugin of the last login that worked.
    plugin: Option<Vec<u8>>,
    /// How many logins have been left for a stalled server to find.
    logins_left: usize,
}

/// Why a login did not succeed.
enum Stop {
    Full(Failure),
    Failed(Failure),
}

impl<T: Into<Failure>> From<T> for Stop {
    fn from(failure: T) -> Self {
        Self::Failed(failure.into())
    }
}

/// A server that is only full passes, and its refusal is returned.
pub async fn check(
    connection: &mut Connection,
    rule: &MysqlCheck,
    memory: &mut Memory,
) -> Result<Option<Failure>, Failure> {
    match log_in(connection, rule, memory).await {
        Ok(()) => Ok(None),
        Err(Stop::Full(refusal)) => Ok(Some(refusal)),
        Err(Stop::Failed(failure)) => Err(failure),
    }
}

async fn log_in(
    connection: &mut Connection,
    rule: &MysqlCheck,
    memory: &mut Memory,
) -> Result<(), Stop> {
    // The server speaks first, but may want its PROXY header before that.
    connection.send(&[]).await?;
    let greeting = match read_greeting(connection).await {
        Ok(greeting) => greeting,
        Err(failure) => {
            if connection.is_late() {
                leave_login(connection, rule, memory).await;
            }
            return Err(failure);
        }
    };
    connection.send(&greeting.login(&rule.user.0)).await?;
    let plugin = authenticate(connection, greeting.plugin).await?;
    memory.plugin = Some(plugin);
    // It has passed, whatever becomes of the farewell.
    connection.send(QUIT).await.ok();
    Ok(())
}

/// A server that has stalled will find this check in its backlog, with all that followed it, and
/// would count each as broken off. An empty password needs nothing from the greeting. But the login
/// must suit the account, since the check will be gone if the server asks for another plugin.
async fn leave_login(connection: &mut Connection, rule: &MysqlCheck, memory: &mut Memory) {
    // Until a login has worked, the two usual plugins take turns. The server counts each wrong
    // guess, and clears its count at the right one that follows.
    let guess = USUAL_PLUGINS[memory.logins_left % USUAL_PLUGINS.len()];
    memory.logins_left += 1;
    let plugin = memory.plugin.as_deref().unwrap_or(guess);
    // MySQL 8 asks again if the native plugin is named, but not if the client knows of no plugins.
    let capabilities = if plugin == NATIVE_PASSWORD { 0 } else { PLUGIN_AUTH };
    let login = Greeting { capabilities, plugin: plugin.into() }.login(&rule.user.0);
    connection.send(&[&login, QUIT].concat()).await.ok();
}

async fn read_greeting(connection: &mut Connection) -> Result<Greeting, Stop> {
    if !matches!(connection.peek().await?, [_, _, _, 0, GREETING | ERROR]) {
        return Err(connection.unexpected().into());
    }
    let packet = Packet::read(connection).await?;
    match &packet.payload[..] {
        [ERROR, error @ ..] => Err(refusal(error)),
        payload => Greeting::parse(payload).ok_or_else(|| {
            Failure::quoting("not a greeting of mysql 4.1 or later", payload).into()
        }),
    }
}

/// Answers whatever the server asks, until it says yes or no. Returns the plugin that it settled on.
async fn authenticate(connection: &mut Connection, mut plugin: Vec<u8>) -> Result<Vec<u8>, Stop> {
    for _ in 0..MAX_ROUNDS {
        let packet = Packet::read(connection).await?;
        match &packet.payload[..] {
            [OK, ..] => return Ok(plugin),
            [ERROR, error @ ..] => return Err(refusal(error)),
            [MORE_DATA, ACCEPTED] => continue,
            [SWITCH_PLUGIN, request @ ..] => plugin = up_to_nul(request).into(),
            _ => {}
        }
        let number = packet.number.wrapping_add(1);
        connection.send(&frame(number, no_password(&plugin))).await?;
    }
    Err(Failure::quoting("the login does not end, with the plugin", &plugin).into())
}

/// What a client with no password says to `plugin`.
fn no_password(plugin: &[u8]) -> &'static [u8] {
    match plugin {
        // These read a string with its NUL.
        b"sha256_password" | b"mysql_clear_password" | b"dialog" => &[0],
        // A wrong signature is a refused login, but a short one is a broken handshake.
        b"client_ed25519" => &[0xff; 64],
        _ => &[],
    }
}

/// An error packet has a code, a state if the login had begun, and a message.
fn refusal(error: &[u8]) -> Stop {
    let Some((code, rest)) = error.split_first_chunk() else {
        return Failure::new("mysql error").into();
    };
    let message = match rest {
        [b'#', _, _, _, _, _, message @ ..] => message,
        message => message,
    };
    let code = u16::from_le_bytes(*code);
    let failure = Failure::quoting(format!("mysql error {code}"), message);
    if FULL.contains(&code) { Stop::Full(failure) } else { Stop::Failed(failure) }
}

struct Greeting {
    capabilities: u32,
    /// How the server would have clients prove themselves, before it knows the user.
    plugin: Vec<u8>,
}

impl Greeting {
    fn parse(payload: &[u8]) -> Option<Self> {
        let rest = payload.strip_prefix(&[GREETING])?;
        let version = up_to_nul(rest);
        // The fields of fixed size; the scramble's second part and the plugin's name follow them.
        let (fixed, rest) = rest.get(version.len() + 1..)?.split_first_chunk::<31>()?;
        let capabilities = u32::from_le_bytes([fixed[13], fixed[14], fixed[18], fixed[19]]);
        let scramble_left = usize::from(fixed[20]).saturating_sub(8).max(13);
        let named = rest.get(scramble_left..).map(up_to_nul).filter(|name| !name.is_empty());
        let plugin = named.unwrap_or(NATIVE_PASSWORD).into();
        (capabilities & PROTOCOL_41 != 0).then_some(Self { capabilities, plugin })
    }

    /// The packet that answers it.
    fn login(&self, user: &str) -> Vec<u8> {
        let plugin_auth = self.capabilities & PLUGIN_AUTH;
        let capabilities = LONG_PASSWORD | PROTOCOL_41 | SECURE_CONNECTION | plugin_auth;
        let password = no_password(&self.plugin);
        let mut payload = Vec::new();
        payload.extend(capabilities.to_le_bytes());
        payload.extend(MAX_PACKET_SIZE.to_le_bytes());
        payload.push(UTF8_GENERAL_CI);
        payload.extend([0; 23]);
        payload.extend(user.bytes().chain([0]));
        payload.push(password.len() as u8);
        payload.extend(password);
        if plugin_auth != 0 {
            payload.extend(self.plugin.iter().chain(&[0]));
        }
        frame(1, &payload)
    }
}

struct Packet {
    number: u8,
    payload: Vec<u8>,
}

impl Packet {
    async fn read(connection: &mut Connection) -> Result<Self, Failure> {
        let [low, middle, high, number] = connection.peek().await?;
        let length = u32::from_le_bytes([low, middle, high, 0]) as usize;
        let payload = connection.read_exactly(HEADER + length).await?.split_off(HEADER);
        Ok(Self { number, payload })
    }
}

fn frame(number: u8, payload: &[u8]) -> Vec<u8> {
    let [low, middle, high, _] = (payload.len() as u32).to_le_bytes();
    [&[low, middle, high, number], payload].concat()
}

fn up_to_nul(bytes: &[u8]) -> &[u8] {
    &bytes[..memchr::memchr(0, bytes).unwrap_or(bytes.len())]
}
