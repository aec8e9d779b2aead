//! One request, from its arrival at a node until its response is saved.

use std::rc::Rc;

use http::StatusCode;
use http::header::SET_COOKIE;
use sealstore::state::Session;
use sealstore::web::ClientLayer;
use sealstore::{Error, Result, StorageExt, StorageService, Timestamp};

use super::browser::{Browser, Cookie, Part, describe};
use super::dice::Op;
use super::facts::{Contents, FIELDS, Life, LifeId, PENDING, Record, contents, value};
use super::oracle::Oracle;
use super::report::Situation::*;
use super::site::{ABSOLUTE, IDLE};
use crate::support::HOUR;
use crate::support::jar::respond;

const RESPONSE_BUDGET: usize = 3_500;
const SIGNING_BUDGET: usize = 3_800;
/// More than an activity cookie takes of a response.
const RENEWAL: usize = 200;
/// More than it takes to remove a cookie.
const REMOVAL: usize = 120;
const TRIALS: usize = 20;

pub struct Request {
    pub name: String,
    pub node: usize,
    pub opened: u64,
    /// By the clock of its node.
    arrived: Timestamp,
    /// The browser as it was when it sent the request.
    pub sent: Browser,
    pub plan: Vec<Op>,
    stores: sealstore::web::Browser,
    session: Option<Session>,
    status: StatusCode,
    /// How many rotations its node knew of when it opened the session's cookies.
    keys: Option<u32>,
    /// Its session as that now stands, and when it was found or begun by the browser's clock.
    pub life: Option<LifeId>,
    pub found: Timestamp,
    /// The latest moment at which it has shown that session to be in use.
    shown: Timestamp,
    /// Whom it has signed in, or `Some(None)` after a sign-out.
    pub signed: Option<Option<LifeId>>,
    /// Whether it did that without the key of the identity that it replaced.
    pub was_blind: bool,
    pub wrote_session: bool,
    pub wrote_records: bool,
    /// The response's cookies, with `None` for a removal.
    pub changes: Vec<(Part, Option<Rc<Cookie>>)>,
    /// Whether other writes left no room for a renewal.
    pub is_full: bool,
}

impl Request {
    pub fn open(oracle: &mut Oracle, sent: &Browser, node: usize, plan: Vec<Op>) -> Self {
        let (name, now) = (format!("r{}", oracle.step), oracle.site.time.now());
        oracle.log(format!("{name} opens for {plan:?} with{}", sent.describe()));
        Self {
            name,
            node,
            opened: oracle.step,
            arrived: oracle.site.now(node),
            sent: sent.clone(),
            plan,
            stores: sent.open(&oracle.site.nodes[node].layer),
            session: None,
            status: StatusCode::OK,
            keys: None,
            life: None,
            found: now,
            shown: now,
            signed: None,
            was_blind: false,
            wrote_session: false,
            wrote_records: false,
            changes: Vec::new(),
            is_full: false,
        }
    }

    pub async fn load(&mut self, oracle: &mut Oracle<'_>) {
        let session = self.stores.session(None).await.unwrap();
        let keys = *self.keys.get_or_insert(oracle.site.nodes[self.node].keys);
        self.life = oracle.observe(&self.name, &self.sent, self.node, keys, &session);
        self.session = Some(session);
        (self.found, self.shown) = (oracle.site.time.now(), oracle.site.time.now());
    }

    fn session(&mut self) -> &mut Session {
        self.session.as_mut().unwrap()
    }

    /// A request shows activity until it has itself taken as long as the idle timeout.
    fn show_activity(&mut self, now: Timestamp) {
        if now < self.found + IDLE {
            self.shown = now;
        }
    }

    pub async fn act(&mut self, oracle: &mut Oracle<'_>) {
        check_room_while_due(oracle, &self.sent, self.node, &self.plan).await;
        self.show_activity(oracle.site.time.now());
        for op in self.plan.clone() {
            let outcome = match op {
                Op::SignIn(user) => self.sign_in(oracle, user).await,
                Op::SignOut => self.sign_out(oracle).await,
                Op::Reauthenticate | Op::SignOutOthers => self.take_new_id(oracle, op).await,
                Op::Write(field, length) => self.write(oracle, field, Some(length)).await,
                Op::PassSecondFactor => self.write(oracle, PENDING, None).await,
                Op::BeginFlow(_) | Op::EndFlow | Op::Prefs(_) => {
                    let (stores, step) = (self.stores.clone(), oracle.step);
                    let outcome = perform(&stores, self.session(), op, step).await;
                    self.wrote_records |= outcome.is_ok();
                    outcome
                }
            };
            oracle.log(format!("{} does {op:?}: {outcome:?}", self.name));
            match (outcome, op) {
                (Ok(()), _) if self.status.is_success() => continue,
                (Ok(()), _) => {}
                (Err(_), Op::SignIn(_)) => oracle.report.require(false, "1: a sign-in failed"),
                (Err(Error::TooLarge { .. }), _) => oracle.report.count(Refused),
                (Err(Error::NotFound), Op::Write(..) | Op::PassSecondFactor) => {}
                (Err(Error::Unavailable(_)), Op::SignOut) => {}
                (Err(Error::NotSignedIn), Op::Reauthenticate | Op::SignOutOthers) => {}
                (Err(error), _) => panic!("{op:?} failed: {error}"),
            }
            return;
        }
    }

    /// Records the session that the handler has just begun.
    fn begin(&mut self, oracle: &mut Oracle, user: Option<&'static str>) {
        let (now, created) = (oracle.site.time.now(), oracle.site.now(self.node));
        let contents = contents(self.session());
        oracle.lives.push(Life {
            id: self.session().info().unwrap().id().into(),
            user,
            created,
            opened: self.opened,
            landed: None,
            tag: None,
            revoked: None,
            is_in_doubt: false,
            moved: None,
            tried_from: Vec::new(),
            arrived: self.arrived,
            skipped_tags: 0,
            on_server: Record { contents, active: now, until: created + IDLE },
        });
        (self.life, self.found, self.shown) = (Some(oracle.lives.len() - 1), now, now);
        oracle.log(format!("{} begins s{}", self.name, oracle.lives.len() - 1));
    }

    /// Sets a field, or removes it.
    async fn write(
        &mut self,
        oracle: &mut Oracle<'_>,
        field: usize,
        length: Option<usize>,
    ) -> Result<()> {
        // A write looks again for a session that was not there.
        if self.life.is_none() && self.signed.is_none() {
            self.load(oracle).await;
        }
        let (before, step) = (contents(self.session()), oracle.step);
        let outcome = match length {
            Some(length) => self.session().insert(FIELDS[field], &value(step, length)).await,
            None => self.session().remove(FIELDS[field]).await,
        };
        let (after, on_server) = (contents(self.session()), oracle.site.setup.on_server);
        let mut expected = before;
        if let Some(id) = self.life {
            let (life, now) = (&oracle.lives[id], oracle.site.now(self.node));
            if let Err(Error::NotFound) = outcome {
                let is_gone =
                    life.revoked.is_some() || life.is_in_doubt || now >= self.found + IDLE / 2;
                let has_ended = now >= life.created + ABSOLUTE || on_server && is_gone;
                oracle.report.require(has_ended, "1: a write did not find a live session");
                oracle.report.count(WriteAfterEnd);
            } else if on_server && outcome.is_ok() {
                let is_live = life.revoked.is_none() && oracle.site.now(0) < life.on_server.until;
                oracle.report.require(is_live, "3: a write brought back a session on the server");
                expected = life.on_server.contents;
                oracle.lives[id].on_server.contents = after;
                oracle.touch(id, self.node);
            }
        }
        outcome?;
        expected[field] = length.map(|length| (step, length));
        oracle.report.require(after == expected, "3: a write changed another field");
        self.wrote_session |= after != before;
        if self.life.is_none() && length.is_some() {
            self.begin(oracle, None);
        }
        Ok(())
    }

    /// The sessions that a sign-in or sign-out can end, and whether this node has their keys.
    fn revocable(&self, oracle: &Oracle) -> Vec<(LifeId, bool)> {
        let (setup, keys) = (oracle.site.setup, oracle.site.nodes[self.node].keys);
        let parts = [(Part::Identity, setup.can_revoke()), (Part::Anonymous, setup.on_server)];
        let parts = parts.into_iter().filter(|(_, counts)| *counts);
        parts
            .filter_map(|(part, _)| Some((self.sent.life_in(part)?, !self.sent.hides(part, keys))))
            .collect()
    }

    fn earlier_lives(&self) -> Vec<LifeId> {
        [Part::Identity, Part::Anonymous].iter().filter_map(|&it| self.sent.life_in(it)).collect()
    }

    fn note_signing(&mut self, oracle: &Oracle, signed: Option<LifeId>) {
        (self.life, self.signed, self.wrote_session) = (signed, Some(signed), signed.is_some());
        self.was_blind = self.sent.hides(Part::Identity, oracle.site.nodes[self.node].keys);
    }

    async fn sign_in(&mut self, oracle: &mut Oracle<'_>, user: &'static str) -> Result<()> {
        self.session().sign_in(user).await?;
        let kept = contents(self.session());
        let is_heir = |part| {
            self.sent.life_in(part).is_some_and(|id| {
                let life = &oracle.lives[id];
                let held = match oracle.site.setup.on_server {
                    true => Some(life.on_server.contents),
                    false => self.sent.data_of(id).map(|data| data.contents),
                };
                life.user.is_none_or(|own| own == user) && held == Some(kept)
            })
        };
        if kept != Contents::default() {
            let is_own = is_heir(Part::Identity) || is_heir(Part::Anonymous);
            oracle.report.require(is_own, "3: a sign-in took data that was not its user's");
            oracle.report.count(Bequest);
        }
        for (life, _) in self.revocable(oracle).into_iter().filter(|(_, has_key)| *has_key) {
            oracle.revoke(life, self.node);
            oracle.doubt_successors(life);
        }
        self.begin(oracle, Some(user));
        self.note_signing(oracle, self.life);
        oracle.follow_earlier_tries(self.earlier_lives());
        match self.write(oracle, PENDING, Some(4)).await {
            // An application must not let the user in without that field.
            Err(Error::TooLarge { .. }) => {
                if self.session().sign_out().await.is_ok() {
                    self.note_signing(oracle, None);
                } else {
                    // The error response takes the sign-in back.
                    self.status = StatusCode::SERVICE_UNAVAILABLE;
                    (self.life, self.signed, self.wrote_session) = (None, None, false);
                }
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Reauthenticates, or signs the user's other sessions out.
    async fn take_new_id(&mut self, oracle: &mut Oracle<'_>, op: Op) -> Result<()> {
        let setup = oracle.site.setup;
        let signed_in = self.life.and_then(|life| Some((life, oracle.lives[life].user?)));
        let Some((old, user)) =
            signed_in.filter(|_| op == Op::Reauthenticate || setup.can_revoke())
        else {
            return Ok(());
        };
        let stores = self.stores.clone();
        let outcome = perform(&stores, self.session(), op, 0).await;
        let now = oracle.site.now(self.node);
        let life = &oracle.lives[old];
        if let Err(Error::NotSignedIn) = outcome {
            let may_be_idle = now >= self.found + IDLE / 2;
            let is_revoked = life.revoked.is_some() || life.is_in_doubt;
            let may_have_ended = is_revoked || may_be_idle || now >= life.created + ABSOLUTE;
            oracle.report.require(may_have_ended, "1: a live session could not take a new id");
        }
        outcome?;

        let held = match setup.on_server {
            true => life.on_server.contents,
            false => self.sent.data_of(old).unwrap().contents,
        };
        let created = life.created;
        oracle
            .report
            .require(contents(self.session()) == held, "3: a new id cost a session its data");
        for life in 0..oracle.lives.len() {
            let is_swept = op == Op::SignOutOthers && oracle.lives[life].user == Some(user);
            if is_swept {
                oracle.revoke(life, self.node);
            }
        }
        for (life, _) in self.revocable(oracle).into_iter().filter(|(_, has_key)| *has_key) {
            oracle.revoke(life, self.node);
        }
        self.begin(oracle, Some(user));
        self.note_signing(oracle, self.life);
        let new = oracle.lives.len() - 1;
        if op == Op::Reauthenticate {
            oracle.lives[new].tried_from = self.earlier_lives();
        }
        oracle.lives[old].moved = Some((new, oracle.site.time.now()));
        if op == Op::SignOutOthers {
            oracle.lives[new].created = created;
        }
        oracle.report.count(if op == Op::SignOutOthers { EndedOthers } else { Reauthenticated });
        Ok(())
    }

    async fn sign_out(&mut self, oracle: &mut Oracle<'_>) -> Result<()> {
        let outcome = self.session().sign_out().await;
        for (life, has_key) in self.revocable(oracle) {
            oracle.doubt_successors(life);
            match outcome {
                Ok(()) => oracle.revoke(life, self.node),
                Err(_) => oracle.lives[life].is_in_doubt |= has_key,
            }
        }
        if outcome.is_ok() {
            self.note_signing(oracle, None);
        } else {
            let (setup, keys) = (oracle.site.setup, oracle.site.nodes[self.node].keys);
            let lacks_key = setup.can_revoke() && self.sent.hides(Part::Identity, keys)
                || setup.on_server && self.sent.hides(Part::Anonymous, keys);
            oracle.report.require(lacks_key, "1: a sign-out failed on a node that had the keys");
            oracle.report.count(SignOutRefused);
        }
        outcome
    }

    pub fn save(&mut self, oracle: &mut Oracle) {
        let (saved, now) = (oracle.site.time.now(), oracle.site.now(self.node));
        self.show_activity(saved);
        let (contents, mut bytes) = (contents(self.session()), 0);
        let (until, keys) =
            (self.shown + now.since(saved) + IDLE, oracle.site.nodes[self.node].keys);
        let mut response = http::Response::new(());
        *response.status_mut() = self.status;
        self.stores.save_response(&mut response);
        for line in response.headers().get_all(SET_COOKIE) {
            bytes += "set-cookie: \r\n".len() + line.len();
            let (part, pair) = parse(line.to_str().unwrap());
            let is_sessions = match part {
                Part::Records | Part::Prefs => false,
                Part::Identity => self.signed != Some(None),
                _ => true,
            };
            let life = self.life.filter(|_| is_sessions);
            let cookie = |pair| Rc::new(Cookie { part, pair, life, contents, until, saved, keys });
            self.changes.push((part, pair.map(cookie)));
        }
        let sets_identity = self.changes.iter().any(|(part, _)| *part == Part::Identity);
        if let (Some(Some(life)), false) = (self.signed, sets_identity) {
            let Life { revoked, is_in_doubt, .. } = oracle.lives[life];
            oracle.report.require(revoked.is_some() || is_in_doubt, "1: a sign-in was not sent");
            oracle.report.count(Overtaken);
            (self.life, self.signed, self.wrote_session) = (None, None, false);
        }
        // So that a history does not depend on the order of the headers.
        self.changes.sort_by_key(|(part, _)| *part);
        let changes = self.changes.iter().map(|(part, cookie)| describe(*part, cookie.as_ref()));
        oracle.log(format!("{} saves{}", self.name, changes.collect::<String>()));
        self.is_full = bytes + RENEWAL > RESPONSE_BUDGET && !self.wrote_session;
        oracle.report.count_if(bytes + RENEWAL > RESPONSE_BUDGET, FullResponse);
        let budget = if self.signed.is_some() { SIGNING_BUDGET } else { RESPONSE_BUDGET };
        let empties_records = self.changes.iter().any(|it| it.0 == Part::Records && it.1.is_none());
        let is_excused = self.signed.is_some() && empties_records && bytes <= budget + REMOVAL;
        oracle.report.count_if(bytes > budget && is_excused, RemovalAfterSignIn);
        oracle.report.require(bytes <= budget || is_excused, "4: a response passed its budget");
        self.check_cookies(oracle);
    }

    /// Each part is written by the handlers that change it, and by no others.
    fn check_cookies(&self, oracle: &mut Oracle) {
        let sets = |chosen: fn(Part) -> bool| {
            self.changes.iter().any(|(part, cookie)| chosen(*part) && cookie.is_some())
        };
        let (report, now) = (&mut *oracle.report, oracle.site.now(self.node));
        let has_identity = self.changes.iter().any(|(part, _)| *part == Part::Identity);
        report.require(self.signed.is_some() || !has_identity, "1: a bystander wrote the identity");
        report.require(self.wrote_session || !sets(Part::is_data), "2: a reader wrote the data");
        let sets_records = sets(|part| matches!(part, Part::Records | Part::Prefs));
        report.require(self.wrote_records || !sets_records, "2: a reader wrote records");
        report.count_if(sets(Part::is_activity), Renewal);
        if let Some(life) = self.life.map(|life| &oracle.lives[life])
            && self.wrote_session
            && !oracle.site.setup.on_server
        {
            let is_revoked = life.revoked.is_some() || life.is_in_doubt;
            let has_ended = is_revoked || now >= life.created + ABSOLUTE;
            report.require(has_ended || sets(Part::is_data), "3: an accepted write was not sent");
        }
    }
}

/// The cookie that a `Set-Cookie` value names, and its pair unless it is removed.
fn parse(line: &str) -> (Part, Option<String>) {
    let cookie = cookie::Cookie::parse(line).unwrap();
    let is_kept = cookie.max_age().is_none_or(|age| !age.is_zero());
    (Part::named(cookie.name()), is_kept.then(|| cookie.stripped().to_string()))
}

/// Does `op`, and keeps no account of it.
async fn perform(
    stores: &sealstore::web::Browser,
    session: &mut Session,
    op: Op,
    step: u64,
) -> Result<()> {
    let (own, prefs) = (stores.store("session")?, stores.store("prefs")?);
    match op {
        Op::Write(field, length) => session.insert(FIELDS[field], &value(step, length)).await,
        Op::PassSecondFactor => session.remove(FIELDS[PENDING]).await,
        Op::BeginFlow(length) => {
            own.put("flow", "state", &value(step, length), own.expires_in(HOUR)).await.map(drop)
        }
        Op::EndFlow => own.delete("flow", "state", None).await.map(drop),
        Op::Prefs(length) => prefs.put("look", "theme", &value(step, length), None).await.map(drop),
        Op::SignIn(user) => session.sign_in(user).await,
        Op::SignOut => session.sign_out().await,
        Op::Reauthenticate => session.reauthenticate("password").await,
        Op::SignOutOthers => session.sign_out_others().await,
    }
}

/// If a renewal is due, tries `plan` both before and after it. No response goes anywhere.
async fn check_room_while_due(oracle: &mut Oracle<'_>, sent: &Browser, node: usize, plan: &[Op]) {
    let (setup, layer) = (oracle.site.setup, &oracle.site.nodes[node].layer);
    // A trial must leave nothing on the server.
    let signs = plan.iter().any(|op| matches!(op, Op::SignIn(_) | Op::SignOut));
    let moves = plan.iter().any(|op| matches!(op, Op::Reauthenticate | Op::SignOutOthers));
    if plan.is_empty() || moves || setup.on_server || setup.overflow || signs && setup.list {
        return;
    }
    let reader = sent.open(layer);
    reader.session(None).await.unwrap();
    let response = respond(&reader);
    let mut lines = response.get_all(SET_COOKIE).iter().map(|it| parse(it.to_str().unwrap()));
    let Some((part, Some(pair))) = lines.find(|(_, pair)| pair.is_some()) else { return };
    let (mut renewed, now) = (sent.clone(), oracle.site.time.now());
    let (life, contents, keys) = Default::default();
    let cookie = Cookie { part, pair, life, contents, until: now, saved: now, keys };
    renewed.put(part, Some(Rc::new(cookie)));
    // A record's version has a random length, which can tip a trial that is on the very limit.
    for _ in 0..TRIALS {
        let due = excess(sent, layer, plan).await;
        if due == excess(&renewed, layer, plan).await {
            let fits = due.iter().all(|&bytes| bytes == 0);
            return oracle.report.count(if fits { FittedWhileDue } else { RefusedWhileDue });
        }
    }
    oracle.report.require(false, "2: the room for a write depended on a renewal");
}

/// By how many bytes each part of `plan` misses the budget, up to the first that does.
async fn excess(browser: &Browser, layer: &ClientLayer, plan: &[Op]) -> Vec<usize> {
    let (stores, mut excess) = (browser.open(layer), Vec::new());
    let mut session = stores.session(None).await.unwrap();
    for &op in plan {
        match perform(&stores, &mut session, op, 0).await {
            Err(Error::TooLarge { size, limit, .. }) => {
                return [excess, vec![size - limit]].concat();
            }
            outcome => excess.push(outcome.map(|()| 0).unwrap()),
        }
    }
    excess
}
