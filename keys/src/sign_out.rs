//! The commands that list and end sessions.

use sealstore::Error;
use sealstore::operator::{delete_all_sessions, has_device_lists};
use sealstore::state::{Device, Sessions};
use serde_json::json;

use crate::Result;
use crate::cli::{ListSessions, SignOut, SourceArgs};
use crate::cluster::Cluster;
use crate::output::{Output, printable, time};

const HOLDS: &str = "Within 2 seconds it holds on nodes that have their revocation list or their \
    sessions in this store.";
const NO_DEVICE_LISTS: &str = "this store shows no device list, so it cannot tell who is signed \
    in; the nodes need `Sessions::list_devices` for that";

pub async fn list(args: &SourceArgs, options: &ListSessions) -> Result<Output> {
    check_name(&options.user)?;
    let cluster = Cluster::open(args).await?;
    let devices = devices(&cluster, &options.user).await?;
    let is_unknown = devices.is_empty() && !has_device_lists(&cluster.plain).await;
    let warning = is_unknown.then(|| NO_DEVICE_LISTS.into());
    if options.json {
        let describe = |device: Device| {
            json!({
                "id": device.id,
                "label": device.label,
                "created": time(device.created),
                "last_seen": time(device.last_seen),
                "remembered": device.remembered,
            })
        };
        return Ok(Output::json(devices.into_iter().map(describe).collect()).warn(warning));
    }
    if devices.is_empty() {
        return Ok(Output::line(format!("Found no session of {:?}.", options.user)).warn(warning));
    }
    let row = |device: Device| {
        let remembered = if device.remembered { "yes" } else { "-" };
        [
            printable(&device.id),
            time(device.created),
            time(device.last_seen),
            remembered.into(),
            printable(&device.label),
        ]
    };
    let head = ["ID", "CREATED", "LAST SEEN", "REMEMBERED", "LABEL"];
    Ok(Output::table(head, devices.into_iter().map(row)))
}

pub async fn run(args: &SourceArgs, options: &SignOut) -> Result<Output> {
    options.user.as_deref().map_or(Ok(()), check_name)?;
    let cluster = Cluster::open(args).await?;
    match (&options.user, &options.session) {
        (Some(user), Some(id)) => one_session(&cluster, user, id, options).await,
        (Some(user), None) => one_user(&cluster, user, options).await,
        (None, _) => everyone(&cluster, options).await,
    }
}

fn check_name(user: &str) -> Result<()> {
    match user.len() {
        1..=1024 => Ok(()),
        _ => Err("a user's name is 1 to 1,024 bytes".into()),
    }
}

async fn devices(cluster: &Cluster<'_>, user: &str) -> Result<Vec<Device>> {
    cluster.sessions(async |sessions| sessions.devices(user).await).await
}

async fn one_session(
    cluster: &Cluster<'_>,
    user: &str,
    id: &str,
    options: &SignOut,
) -> Result<Output> {
    if !devices(cluster, user).await?.iter().any(|device| device.id == id) {
        return Err(format!("{user:?} has no such session; `sessions` lists them").into());
    }
    if options.mode.dry_run {
        return Ok(Output::account(format!("Would sign {user:?} out of 1 session.")));
    }
    cluster.sessions(async |sessions| sessions.sign_out_session(id).await).await?;
    Ok(Output::account(format!("Signed {user:?} out of 1 session. {HOLDS}")))
}

async fn one_user(cluster: &Cluster<'_>, user: &str, options: &SignOut) -> Result<Output> {
    let found = devices(cluster, user).await;
    if let (Err(error), Some(list), false) = (&found, &cluster.list, options.mode.dry_run) {
        Sessions::new().revocations(list.clone()).revoke_user(user).await?;
        Err(format!("{user:?} is revoked in the list, but their records were not read: {error}"))?;
    }
    let found = found?.len();
    // Sessions in cookies are on record only where the nodes list devices.
    let can_know = found > 0 || cluster.list.is_none() || has_device_lists(&cluster.plain).await;
    let of_sessions = match found {
        0 => String::new(),
        1 => " of 1 session".into(),
        _ => format!(" of {found} sessions"),
    };
    let none = format!("Found no session of {user:?}; check the name.");
    if options.mode.dry_run {
        let said = match found {
            0 if can_know => none,
            _ => format!("Would sign {user:?} out{of_sessions}."),
        };
        return Ok(Output::account(said).warn(cluster.warning()));
    }

    let ending = cluster.sessions(async |sessions| match options.erase {
        true => sessions.erase(user).await,
        false => sessions.sign_out(user).await,
    });
    ending.await?;
    let mut said = match found {
        0 if cluster.list.is_none() => none,
        0 if can_know => format!("{none} The name is revoked all the same."),
        0 => format!(
            "Revoked the name {user:?}. This store shows no device list, so it cannot tell whether \
             anyone had that name. {HOLDS}"
        ),
        _ => format!("Signed {user:?} out{of_sessions}. {HOLDS}"),
    };
    if options.erase {
        said += " Their listed sessions and the labels of their devices are erased.";
    }
    Ok(Output::account(said).warn(cluster.warning()))
}

async fn everyone(cluster: &Cluster<'_>, options: &SignOut) -> Result<Output> {
    let mut warning = cluster.warning();
    if options.mode.dry_run {
        return Ok(Output::account("Would sign everyone out.").warn(warning));
    }
    if let Some(list) = &cluster.list {
        Sessions::new().revocations(list.clone()).revoke_all().await?;
    }
    match delete_all_sessions(&cluster.plain).await {
        Err(Error::Unsupported(why)) if cluster.list.is_none() => Err(format!(
            "nobody was signed out: the store has no revocation list, and cannot delete all \
             sessions: {why}"
        ))?,
        Err(Error::Unsupported(why)) => {
            warning = Some(format!("sessions on the server that have no list live on: {why}"));
        }
        outcome => outcome?,
    }
    Ok(Output::account(format!("Signed everyone out. {HOLDS}")).warn(warning))
}
