//! The half of [`Session`] that changes who is signed in.

use super::device_list::DeviceList;
use super::handle::Session;
use super::info::Device;
use super::reason::Reason;
use super::sign_in::SignIn;
use super::signing::Whose;
use super::watch::Watch;
#[cfg(doc)]
use crate::Error;
use crate::Result;

/// Signing in and out, and the user's other devices.
impl Session {
    /// Signs `user` in, under a new id and with fresh timeouts.
    ///
    /// The same user keeps everything, an anonymous session keeps its data, and another
    /// user's keeps nothing. The earlier session is ended as by a sign-out. One that the
    /// browser withheld from a cross-site request is replaced, but copies of it live on.
    ///
    /// It is safe to repeat. If the response is lost, as in a double click, the next sign-in of that
    /// user from the same browser takes the first one's place. For a browser that may have no session
    /// yet, call [`expect_sign_in`](Self::expect_sign_in) on the page with the form.
    ///
    /// If the call fails or is cancelled, nobody new is signed in. A visitor's session goes on, and a
    /// signed-in one may have ended. If any write to the session fails after this call, a response
    /// with an error status takes the sign-in back.
    #[doc(alias("login", "cycle_id", "renew"))]
    pub async fn sign_in(&mut self, user: &str) -> Result<()> {
        self.sign_in_with(SignIn::new(user)).await
    }

    /// [`sign_in`](Self::sign_in) with options.
    ///
    /// ```
    /// # use sealstore::state::{Session, SignIn};
    /// # async fn log_in(mut session: Session, ticked: bool) -> sealstore::Result<()> {
    /// session.sign_in_with(SignIn::new("alice").method("password").remember(ticked)).await
    /// # }
    /// ```
    pub async fn sign_in_with(&mut self, sign_in: SignIn<'_>) -> Result<()> {
        let found = self.in_time(self.turn().await.sign_in(sign_in)).await?;
        self.show(Some(found));
        Ok(())
    }

    /// Call it on the sign-in page, so that a double click there is not taken for two devices.
    ///
    /// It gives the browser a random name in a small cookie, which the sign-in removes. It stores
    /// nothing on a server, and does nothing unless there is a revocation list or a server.
    pub async fn expect_sign_in(&self) -> Result<()> {
        Box::pin(self.turn().await.expect_sign_in()).await
    }

    /// Begins a sign-in that needs a second step, such as a one-time code. Nobody is signed in by it,
    /// and it touches no device and no limit.
    ///
    /// It lasts [5 minutes](super::Sessions::pending_timeout). A sign-out, another sign-in, a new
    /// password and `revoke_user` each end it. If another user is signed in at this browser, they are
    /// signed out. The same user stays signed in meanwhile.
    ///
    /// ```
    /// use sealstore::{Error, Result, Session, SignIn};
    ///
    /// async fn after_password(mut session: Session, user: &str) -> Result<()> {
    ///     session.begin_sign_in(SignIn::new(user).method("password")).await
    /// }
    ///
    /// async fn check_code(mut session: Session, code: &str) -> Result<()> {
    ///     # let is_right = |_, _| true;
    ///     let user = session.pending_user().await?.ok_or(Error::NotSignedIn)?;
    ///     if !is_right(&user, code) { // limit guesses with a `Lockout`
    ///         return Err(Error::NotSignedIn);
    ///     }
    ///     session.finish_sign_in("totp").await
    /// }
    /// ```
    #[doc(alias("2fa", "mfa", "second_factor"))]
    pub async fn begin_sign_in(&mut self, sign_in: SignIn<'_>) -> Result<()> {
        let mut turn = self.turn().await;
        let outcome = self.in_time(turn.begin_sign_in(sign_in)).await;
        let session = turn.known().map(|known| known.session.clone());
        drop(turn);
        self.show(session);
        outcome
    }

    /// Whose sign-in is pending. They have passed only its first step.
    pub async fn pending_user(&self) -> Result<Option<String>> {
        Ok(Box::pin(self.turn().await.pending()).await?.ok().map(|pending| pending.user))
    }

    /// Signs in the [pending user](Self::pending_user), who has now passed `method` too. The session
    /// gets all that the first step chose, and both methods.
    ///
    /// It fails with [`Error::NotSignedIn`] if nothing is pending. With a revocation list or sessions
    /// on a server, only one call can succeed, also among copies of the cookies.
    pub async fn finish_sign_in(&mut self, method: &str) -> Result<()> {
        let found = self.in_time(self.turn().await.finish_sign_in(method)).await?;
        self.show(Some(found));
        Ok(())
    }

    /// Why nobody is signed in, so that a page can say so. `None` means that somebody is.
    ///
    /// ```
    /// use sealstore::{Reason, Session};
    ///
    /// async fn sign_in_page(session: Session) -> sealstore::Result<&'static str> {
    ///     Ok(match session.why_signed_out().await? {
    ///         Some(Reason::Idle | Reason::Expired) => "Your session has expired.",
    ///         Some(Reason::Ended | Reason::AccountChanged) => "You were signed out.",
    ///         _ => "Please sign in.",
    ///     })
    /// }
    /// ```
    pub async fn why_signed_out(&self) -> Result<Option<Reason>> {
        if self.is_signed_in() {
            return Ok(None);
        }
        Box::pin(self.turn().await.reason()).await.map(Some)
    }

    /// Records that the signed-in user has just authenticated by `method` again. It signs them in
    /// anew, and keeps the data, the label and whether they are remembered.
    ///
    /// It fails with [`Error::NotSignedIn`] if the session has ended or the account's credential
    /// has changed since the request began, and with [`Error::TooLarge`] if the session is too full
    /// for another method. As after [`sign_in`](Self::sign_in), a failed write and an error
    /// response take it back, which leaves the user signed out.
    pub async fn reauthenticate(&mut self, method: &str) -> Result<()> {
        let found = self.in_time(self.turn().await.reauthenticate(method)).await?;
        self.show(Some(found));
        Ok(())
    }

    /// Ends the user's other sessions. This one keeps its data and its end under a new id, so
    /// copies of its cookies end too, and so does whatever waits on [`ended`](Self::ended).
    ///
    /// It needs a revocation list or sessions on a server. Of two sessions that call it at once,
    /// one gets [`Error::NotSignedIn`]. After an error this session may have ended.
    pub async fn sign_out_others(&mut self) -> Result<()> {
        self.end_others(None).await
    }

    /// [`sign_out_others`](Self::sign_out_others), once you have stored a new password. Give it
    /// what [`check_account`](super::Sessions::check_account) now returns, such as the new hash.
    pub async fn credential_changed(&mut self, credential: &str) -> Result<()> {
        self.end_others(Some(credential)).await
    }

    async fn end_others(&mut self, changed_to: Option<&str>) -> Result<()> {
        let found = self.in_time(self.turn().await.end_others(changed_to)).await?;
        self.show(Some(found));
        Ok(())
    }

    /// The user's live sessions, the oldest first. Sessions in cookies need
    /// [`list_devices`](super::Sessions::list_devices).
    pub async fn devices(&self) -> Result<Vec<Device>> {
        let (own, user) = Box::pin(self.turn().await.signed_in()).await?;
        let settings = &self.viewer.settings;
        let credential = settings.credential(&user).await?;
        let list = DeviceList::required(settings, &user, credential.as_deref())?;
        Box::pin(list.devices(Some(&own))).await
    }

    /// Ends one of the user's [`devices`](Self::devices), which may be this one. Any other id gets
    /// [`Error::NotFound`].
    pub async fn sign_out_device(&mut self, id: &str) -> Result<()> {
        if self.in_time(self.turn().await.sign_out_device(id)).await? == Whose::Own {
            self.show(None);
        }
        Ok(())
    }

    /// A future for a WebSocket or an event stream, which ends when this session does. With nobody
    /// signed in, it ends at once. It needs a Tokio runtime, and does not count as activity.
    ///
    /// | It ends | If there is |
    /// |---|---|
    /// | At the absolute timeout | |
    /// | Within 2 seconds of a sign-out, a new sign-in or a revocation | A revocation list or a server |
    /// | At the idle timeout | A server, or a [list of devices](super::Sessions::list_devices) |
    /// | Once the store has been away for 5 seconds, or the list's `max_staleness` | A revocation list or a server |
    ///
    /// It does not ask [`check_account`](super::Sessions::check_account), so revoke a user whom you
    /// disable. All of a node's connections share one poll of the store. With a list, the 2 seconds
    /// assume the default [`refresh_every`](crate::state::RevocationsBuilder::refresh_every). With
    /// none, they assume fewer than 2,000 sign-outs a second on all nodes together.
    pub fn ended(&self) -> impl Future<Output = ()> + Send + use<> {
        let session = self.info.as_ref().filter(|info| info.user().is_some());
        let clock = self.current.home.clock().clone();
        let watch =
            session.map(|info| Watch::new(self.viewer.settings.clone(), clock, info.0.clone()));
        async {
            if let Some(watch) = watch {
                watch.until_ended().await;
            }
        }
    }

    /// Ends the session, and any pending sign-in. After an error it may still be there, and the call can be repeated.
    ///
    /// With a revocation list or a server, it ends whatever another node might accept. If this node
    /// lacks the key of the browser's cookie, it cannot, and fails with [`Error::Unavailable`].
    /// It also ends the session under a new id that another request gave it within the last minute.
    #[doc(alias("logout", "flush", "purge", "clear"))]
    pub async fn sign_out(&mut self) -> Result<()> {
        self.in_time(self.turn().await.sign_out()).await?;
        self.show(None);
        Ok(())
    }

    /// The call is boxed, so that a handler's future stays small.
    fn in_time<T>(&self, call: impl Future<Output = Result<T>>) -> impl Future<Output = Result<T>> {
        Box::pin(self.viewer.settings.in_time(Box::pin(call)))
    }
}
