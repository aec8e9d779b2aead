//! Opening a connection, and asking the server behind it what it is.

use std::collections::HashMap;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, FromRedisValue, RedisResult, Value, cmd};

use super::errors::{Fault, NEEDS_PASSWORD, REPLICA, is_withheld, says, within};
use super::url::{Address, Kind, Login, RedisUrl};
use crate::backend::certificates::explain;
use crate::backend::remote::Remote;

pub(super) const WRONG_PASSWORD: &str = "the server refused the user name or password";
pub(super) const NO_PASSWORD: &str = "the URL has a password, but the server has no password set";

/// A replica reports each second, and Redis counts the time since then in whole seconds.
const MAX_LAG_SECONDS: u64 = 2;

/// What a server says of itself.
#[derive(Clone, Copy)]
pub(super) struct Facts {
    pub(super) eviction: Eviction,
    pub(super) durable: bool,
    /// How many replicas it has lately heard from, if it says.
    pub(super) replicas: Option<u32>,
}

#[derive(Clone, Copy)]
pub(super) enum Eviction {
    Off,
    On,
    /// With the cause and the remedy.
    Hidden(&'static str),
}

macro_rules! hidden {
    ($cause:literal) => {
        Eviction::Hidden(concat!(
            $cause,
            "; if you know that its maxmemory-policy is noeviction, add \
             `?assume_no_eviction=true` to its URL"
        ))
    };
}

pub(super) struct Target {
    pub(super) url: RedisUrl,
    pub(super) remote: Remote,
    /// How many replicas must acknowledge a write.
    pub(super) replicas: u32,
}

impl Target {
    /// Connects to a server that holds records.
    pub(super) async fn open(
        &self,
        address: &Address,
    ) -> Result<(MultiplexedConnection, Facts), Fault> {
        self.connecting(async {
            let mut server = self.dial(address).await?;
            let refusal = log_in(&mut server, &self.url.login).await?;
            // Before SELECT, which a Sentinel or a shard would refuse without saying what it is.
            let facts = match (self.examine(&mut server, None).await, refusal) {
                (Err(Fault::Setup(NEEDS_PASSWORD)), Some(why)) => return Err(Fault::Setup(why)),
                (facts, _) => facts?,
            };
            if let Some(why) = refusal {
                tracing::warn!(why, "Redis is used as its default user");
            }
            if self.url.database != 0 {
                match cmd("SELECT").arg(self.url.database).exec_async(&mut server).await {
                    Err(error) if error.code() == Some("ERR") => {
                        return Err(Fault::Setup("the server has no such database"));
                    }
                    outcome => outcome?,
                }
            }
            Ok((server, facts))
        })
        .await
    }

    pub(super) async fn open_sentinel(
        &self,
        address: &Address,
    ) -> Result<MultiplexedConnection, Fault> {
        self.connecting(async {
            let mut server = self.dial(address).await?;
            log_in(&mut server, &self.url.sentinel_login).await?;
            Ok(server)
        })
        .await
    }

    /// Fails unless the server is what the URL says it is, and a primary. A replica in a cluster
    /// passes, since it redirects every command by itself. `before` is from the same connection.
    pub(super) async fn examine(
        &self,
        server: &mut MultiplexedConnection,
        before: Option<Facts>,
    ) -> Result<Facts, Fault> {
        let (info, hidden) = match ask::<String>(server, &["INFO"]).await {
            Ok(info) => (info, hidden!("Redis leaves maxmemory_policy out of INFO")),
            Err(error) if error.code() == Some("NOPERM") => {
                (String::new(), hidden!("the Redis user's ACL lacks `+info`"))
            }
            Err(error) if is_withheld(&error) => {
                (String::new(), hidden!("Redis has INFO renamed or turned off"))
            }
            Err(error) => return Err(error.into()),
        };
        let field = |name| info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        let mode = field("redis_mode").or_else(|| field("server_mode"));
        match field("role") {
            Some(role) => self.accept(mode, Some(role))?,
            None => {
                // No ACL can forbid HELLO.
                let hello = optional::<HashMap<String, Value>>(server, &["HELLO", "2"]).await?;
                let said = |name| String::from_redis_value_ref(hello.as_ref()?.get(name)?).ok();
                self.accept(said("mode").as_deref().or(mode), said("role").as_deref())?;
            }
        }
        let durable = field("aof_enabled") == Some("1")
            && match before {
                Some(before) => before.durable,
                None => optional::<Vec<String>>(server, &["CONFIG", "GET", "appendfsync"])
                    .await?
                    .is_some_and(|pair| pair.last().is_some_and(|sync| sync == "always")),
            };
        let eviction = match field("maxmemory_policy") {
            Some("noeviction") => Eviction::Off,
            Some(_) => Eviction::On,
            None => hidden,
        };
        let replicas = field("connected_slaves").map(|_| replicas_in_touch(&info));
        Ok(Facts { eviction, durable, replicas })
    }

    fn accept(&self, mode: Option<&str>, role: Option<&str>) -> Result<(), Fault> {
        match (mode, self.url.kind == Kind::Cluster) {
            (Some("sentinel"), _) => {
                Err(Fault::Setup("this is a Sentinel's port; use redis+sentinel://HOST:PORT/NAME"))
            }
            (Some("cluster"), false) => {
                Err(Fault::Setup("this server is part of a cluster; use redis+cluster://"))
            }
            (_, false) if role.is_some_and(|role| role != "master") => Err(Fault::outage(REPLICA)),
            _ => Ok(()),
        }
    }

    async fn dial(&self, address: &Address) -> Result<MultiplexedConnection, Fault> {
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let plain = self.url.connection(address);
        let Some(tls) = &self.url.tls else {
            let client = Client::open(plain)?;
            return Ok(client.get_multiplexed_async_connection_with_config(&config).await?);
        };
        let stream = tls.connect(&address.0, address.1).await;
        let stream = stream.map_err(|error| Fault::Outage(explain(error.to_string())))?;
        let (server, driver) =
            MultiplexedConnection::new_with_config(plain.redis_settings(), stream, config).await?;
        // It ends with the last clone of `server`.
        tokio::spawn(driver);
        Ok(server)
    }

    /// A port that differs from us about TLS stays silent or hangs up, and says nothing of why.
    async fn connecting<T>(
        &self,
        work: impl Future<Output = Result<T, Fault>>,
    ) -> Result<T, Fault> {
        within(self.remote.connect_timeout, work).await.map_err(|fault| match fault {
            Fault::Outage(why) if self.url.tls.is_some() => {
                Fault::Outage(format!("{why} (over TLS)"))
            }
            Fault::Outage(why) if why.contains("reset") || why.contains("broken pipe") => {
                Fault::Outage(format!("{why} (a TLS port needs rediss://)"))
            }
            other => other,
        })
    }
}

/// `connected_slaves` would not do: it counts a replica that was cut off in silence, and may have
/// been promoted since, until `repl-timeout` has passed.
fn replicas_in_touch(info: &str) -> u32 {
    let replicas =
        info.lines().filter(|line| line.starts_with("slave") && line.contains("state=online"));
    let lags = replicas.filter_map(|line| line.split(',').find_map(|it| it.strip_prefix("lag=")));
    lags.map(|lag| u32::from(lag.parse().is_ok_and(|lag: u64| lag <= MAX_LAG_SECONDS))).sum()
}

/// Returns why a login that is not required was refused.
async fn log_in(
    server: &mut MultiplexedConnection,
    login: &Login,
) -> Result<Option<&'static str>, Fault> {
    if login.user.is_none() && login.password.is_none() {
        return Ok(None);
    }
    let password = login.password.as_ref().map_or("", |password| password.as_str());
    let mut outcome = cmd("AUTH").arg(&login.user).arg(password).exec_async(server).await;
    // Before Redis 6 there are no user names.
    if outcome.as_ref().is_err_and(|error| says(error, &["wrong number of arguments"])) {
        outcome = cmd("AUTH").arg(password).exec_async(server).await;
    }
    let why = match outcome {
        Ok(()) => return Ok(None),
        Err(error) if says(&error, &["without any password", "no password is set"]) => NO_PASSWORD,
        Err(error) if error.code() == Some("WRONGPASS") || says(&error, &["invalid password"]) => {
            WRONG_PASSWORD
        }
        Err(error) => return Err(error.into()),
    };
    if login.required { Err(Fault::Setup(why)) } else { Ok(Some(why)) }
}

pub(super) async fn ask<T: FromRedisValue>(
    server: &mut MultiplexedConnection,
    words: &[&str],
) -> RedisResult<T> {
    redis::Cmd::new().arg(words).query_async(server).await
}

/// `None` if the server withholds the command.
async fn optional<T: FromRedisValue>(
    server: &mut MultiplexedConnection,
    words: &[&str],
) -> RedisResult<Option<T>> {
    match ask(server, words).await {
        Err(error) if is_withheld(&error) => Ok(None),
        outcome => outcome.map(Some),
    }
}
