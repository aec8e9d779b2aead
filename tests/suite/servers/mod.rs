//! The server-side backends, each against its real server.

mod alerts;
mod apps;
mod assumptions;
mod cluster;
mod common;
mod connect;
mod incident;
mod launch;
mod leaders;
mod memcached;
mod memcached_faults;
mod pgbouncer;
mod proxy;
mod questions;
mod redis;
mod runbook;
mod runtimes;
mod sql;
mod sql_failover;
mod sql_grants;
mod sql_load;
mod sql_urls;
mod sqlite_file;

/// Runs an `async fn(Server)` once for each of the named servers.
macro_rules! on {
    ($test:ident: all) => {
        on!($test: sqlite, postgres, mariadb, memcached, memcached_evicting_pair, redis, redis_cluster);
    };
    ($test:ident: $($server:ident),*) => {
        mod $test {
            $($crate::servers::on!(@one $test, $server);)*
        }
    };
    (@one $test:ident, sqlite) => {
        $crate::servers::on!(@define $test, sqlite,);
    };
    (@one $test:ident, $server:ident) => {
        $crate::servers::on!(@define $test, $server, #[ignore = "needs a server"]);
    };
    (@define $test:ident, $server:ident, $(#[$attribute:meta])?) => {
        #[tokio::test(flavor = "multi_thread")]
        $(#[$attribute])?
        async fn $server() {
            super::$test($crate::servers::launch::Server::$server()).await;
        }
    };
}
use on;
