//! Two promises of a session, as properties of [`plan`]. The budget is left out, so a response here
//! carries all that its plan allows.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use http::header::COOKIE;
use http::{HeaderMap, Method};
use proptest::prelude::*;

use super::format::{Mark, encode_data};
use super::held::{Held, decode};
use super::names::{Extras, Names, label};
use super::outcome::{Marker, Outcome, Outcomes, Placement, Replaces, Room, SignedIn, SignedOut};
use super::outcome::{Upkeep, Visit};
use super::plan::{Moment, Stage, plan};
use super::survey::survey;
use crate::clock::{DAY, MINUTE};
use crate::cookies::request::SameSite;
use crate::cookies::{Body, CookieSpec, Fetched, Incoming, Reader};
use crate::keyring::KeyRing;
use crate::seal::Purpose;
use crate::session::model::{Contents, Identity, Place, Snapshot, Stored};
use crate::session::policy::Policy;
use crate::{Sealer, Timestamp};

const START: Timestamp = Timestamp::from_millis(1_800_000_000_000);
const POLICY: Policy = Policy::DEFAULT;
/// A late response is harmless across this many sign-ins, if the leftovers that it saw were small.
const OVERTAKING: usize = 3;

#[derive(Clone, Copy, Debug)]
enum Handler {
    Ignores,
    Reads,
    Renews,
    /// With the length of the value.
    Writes(usize),
    SignsIn,
    SignsOut,
}

/// A cookie's value by its name. `None` removes it.
type Response = Vec<(String, Option<String>)>;

#[derive(Clone)]
struct Browser {
    names: Arc<Names>,
    cookies: BTreeMap<String, String>,
    now: Timestamp,
}

impl Browser {
    fn new() -> Self {
        let spec = CookieSpec {
            store: "session".into(),
            name: "session".into(),
            tagged: false,
            uncounted: 0,
            attributes: String::new(),
            domain: None,
            same_site: SameSite::Lax,
            persistent: false,
            lifetime: DAY,
            sealer: Sealer::new(KeyRing::generate(START).unwrap()),
            purpose: Purpose::new(&label("session"), DAY).unwrap(),
            lasting: None,
            reseal: false,
            overflow: None,
            grace: MINUTE,
        };
        let extras = Extras { has_cache: false, checks_account: false };
        let names = Names::new(&spec, String::new(), &POLICY, extras).unwrap();
        Self { names: Arc::new(names), cookies: BTreeMap::new(), now: START }
    }

    /// After these requests, each of which lands at once or after the next.
    fn after(history: &[(Handler, bool)]) -> Self {
        let mut browser = Self::new();
        let mut late = Response::new();
        for &(handler, is_late) in history {
            let mut response = browser.ask(handler, Duration::ZERO);
            let earlier = std::mem::take(&mut late);
            if is_late && !matches!(handler, Handler::SignsIn | Handler::SignsOut) {
                late = std::mem::take(&mut response);
            }
            browser.land(response);
            browser.land(earlier);
        }
        browser
    }

    fn read<T>(&self, read: impl FnOnce(&Reader<'_>) -> T) -> T {
        let pairs = self.cookies.iter().map(|(name, value)| format!("{name}={value}"));
        let headers: HeaderMap = pairs.map(|pair| (COOKIE, pair.try_into().unwrap())).collect();
        let sent = Incoming::new(&Method::GET, &headers);
        read(&Reader {
            sent: &sent,
            fetched: &Fetched::default(),
            arrived: self.now,
            now: self.now,
        })
    }

    fn held(&self) -> Held {
        self.read(|reader| decode(reader, &self.names, Place::Browser).ok().unwrap())
    }

    fn session(&self) -> Option<Snapshot> {
        match self.held().session?.as_renewed(&POLICY) {
            Stored::Whole(session) => Some(session),
            Stored::Handle(_) => None,
        }
    }

    fn id(&self) -> Option<Arc<str>> {
        self.session().map(|session| session.identity.id.clone())
    }

    /// The response of a handler that takes this long.
    fn ask(&self, handler: Handler, takes: Duration) -> Response {
        let now = self.now + takes;
        let moment = Moment { stage: Stage::Response, arrived: self.now, now };
        let outcomes = Outcomes::only(self.outcome(handler));
        let plan = self.read(|it| plan(&self.names, it.sent, &self.held(), &outcomes, moment));
        let plan = plan.unwrap();
        let optional = plan.if_room.into_iter().flat_map(|(changes, _)| changes);
        let mut changes = plan.demand.required;
        for change in plan.demand.to_make_room.into_iter().chain(optional) {
            if !change.is_among(&changes) {
                changes.push(change);
            }
        }
        let mut lines = Vec::new();
        changes.iter().for_each(|change| change.write(now, &mut lines).unwrap());
        let parse = |line: Vec<u8>| {
            let cookie = cookie::Cookie::parse(String::from_utf8(line).unwrap()).unwrap();
            (cookie.name().into(), cookie.max_age().is_none().then(|| cookie.value().into()))
        };
        lines.into_iter().map(parse).collect()
    }

    fn land(&mut self, response: Response) {
        for (name, value) in response {
            match value {
                Some(value) => self.cookies.insert(name, value),
                None => self.cookies.remove(&name),
            };
        }
        self.now = self.now + MINUTE / 2;
    }

    fn outcome(&self, handler: Handler) -> Outcome {
        let held = self.held();
        let survey = self.read(|it| survey(it, &self.names, Place::Browser).ok().unwrap());
        let last_tag = survey.last_tag(&held);
        let mark = |tag| Mark::after(survey.latest_order(), tag, None, self.now);
        let replaces = Replaces { survey: survey.clone(), room: Room::Ample };
        let visit =
            |session, upkeep| Visit { session, since: self.now, idle_timeout: POLICY.idle, upkeep };
        match (handler, self.session()) {
            (Handler::SignsIn, _) => {
                let session = self.new_session();
                let placement = self.place(&session, mark(held.sizes.next_tag(last_tag)));
                Outcome::SignedIn(Box::new(SignedIn {
                    session,
                    placement,
                    replaces,
                    offer: None,
                    device_tag: String::new(),
                    after: None,
                }))
            }
            (Handler::SignsOut, _) => {
                let marker =
                    Marker { mark: mark(last_tag.unwrap_or_default()), until: START + DAY };
                Outcome::SignedOut(Box::new(SignedOut { marker: Some(marker), replaces }))
            }
            (Handler::Ignores, _) | (_, None) => Outcome::Untouched,
            (Handler::Reads, Some(session)) => Outcome::Seen(visit(session, Upkeep::Nothing)),
            (Handler::Renews, Some(session)) => Outcome::Seen(visit(session, Upkeep::Renew)),
            (Handler::Writes(length), Some(session)) => {
                let mut contents = Contents::default();
                contents.data.insert("k", &"1".repeat(length));
                let session = session.with(contents);
                let placement = self.place(&session, held.last_mark().unwrap().clone());
                Outcome::Wrote(visit(session, Upkeep::Renew), Some(placement))
            }
        }
    }

    fn new_session(&self) -> Snapshot {
        let identity = Identity {
            id: self.now.as_millis().to_string().into(),
            created: self.now,
            ends: self.now + POLICY.absolute,
            stamp: 0,
            user: Some("ann".into()),
            binding: None,
            is_remembered: false,
        };
        Snapshot {
            activity: POLICY.activity(&identity, self.now),
            identity: Arc::new(identity),
            contents: Arc::default(),
            version: None,
            on_server: None,
        }
    }

    fn place(&self, session: &Snapshot, mark: Mark) -> Placement {
        let plaintext = encode_data(&mark, session).unwrap().unwrap();
        let data = Body::new(self.names.data_spec_of(&session.identity), plaintext).unwrap();
        Placement { mark, data: Some(data) }
    }
}

fn reader() -> impl Strategy<Value = Handler> {
    prop_oneof![Just(Handler::Ignores), Just(Handler::Reads), Just(Handler::Renews)]
}

fn bystander() -> impl Strategy<Value = Handler> {
    prop_oneof![reader(), (1..200usize).prop_map(Handler::Writes)]
}

fn anyone() -> impl Strategy<Value = Handler> {
    prop_oneof![3 => bystander(), 2 => Just(Handler::SignsIn), 1 => Just(Handler::SignsOut)]
}

fn history() -> impl Strategy<Value = Vec<(Handler, bool)>> {
    prop::collection::vec((anyone(), any::<bool>()), 0..24)
}

proptest! {
    #[test]
    fn only_signing_in_or_out_changes_who_is_signed_in(
        history in history(),
        slow in bystander(),
        seconds in 0..120u64,
        overtaking in prop::collection::vec(anyone(), 0..=OVERTAKING),
    ) {
        let mut browser = Browser::after(&history);
        let late = browser.ask(slow, Duration::from_secs(seconds));
        prop_assert!(late.iter().all(|(name, _)| name != "session"));
        for handler in overtaking {
            let before = browser.id();
            browser.land(browser.ask(handler, Duration::ZERO));
            match handler {
                Handler::SignsIn => prop_assert!(browser.id().is_some() && browser.id() != before),
                Handler::SignsOut => prop_assert!(browser.id().is_none()),
                _ => prop_assert_eq!(browser.id(), before),
            }
        }
        let before = browser.id();
        browser.land(late);
        prop_assert_eq!(browser.id(), before);
    }

    #[test]
    fn a_request_that_changes_nothing_can_only_extend_activity(
        history in history(),
        slow in reader(),
        seconds in 0..120u64,
        length in 1..200usize,
    ) {
        let mut browser = Browser::after(&history);
        let late = browser.ask(slow, Duration::from_secs(seconds));
        let mut set = late.iter().filter(|(_, value)| value.is_some());
        prop_assert!(set.all(|(name, _)| name.starts_with("session.t")));

        browser.land(browser.ask(Handler::Writes(length), Duration::ZERO));
        let before = browser.session();
        browser.land(late);
        let after = browser.session();
        let contents = |session: &Option<Snapshot>| session.as_ref().map(|it| it.contents.clone());
        prop_assert!(contents(&before) == contents(&after));
        let until = |session: Option<Snapshot>| session.map(|it| it.activity.until);
        prop_assert!(until(after) >= until(before));
    }
}
