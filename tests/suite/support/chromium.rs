//! Headless Chromium, driven over WebDriver.

use std::os::unix::fs::MetadataExt;

use fantoccini::{Client, ClientBuilder, Locator};
use hyper_util::client::legacy::connect::HttpConnector;
use serde_json::{Value, json};

use super::process::{Process, free_port, program};

pub struct Chromium {
    pub client: Client,
    driver: Process,
    _profile: tempfile::TempDir,
}

impl Chromium {
    pub async fn start() -> Self {
        Self::with_preferences(json!({})).await
    }

    pub async fn with_preferences(preferences: Value) -> Self {
        Self::launch(preferences, &[]).await
    }

    pub async fn with_flags(flags: &[&str]) -> Self {
        Self::launch(json!({}), flags).await
    }

    async fn launch(preferences: Value, further_flags: &[&str]) -> Self {
        let (port, profile, mut command) =
            (free_port(), tempfile::tempdir().unwrap(), program("chromedriver"));
        command.arg(format!("--port={port}")).env("TMPDIR", profile.path());
        let driver = Process::start(command, port);
        let mut flags = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--disable-dev-shm-usage",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
            "--window-size=1000,620",
        ];
        flags.extend(further_flags);
        if profile.path().metadata().unwrap().uid() == 0 {
            flags.push("--no-sandbox");
        }
        let capabilities = json!({ "goog:chromeOptions": { "args": flags, "prefs": preferences } });
        let mut builder = ClientBuilder::new(HttpConnector::new());
        builder.capabilities(capabilities.as_object().unwrap().clone());
        let client = builder.connect(&format!("http://127.0.0.1:{port}")).await.unwrap();
        Self { client, driver, _profile: profile }
    }

    pub async fn go(&self, port: u16, path: &str) {
        self.client.goto(&format!("http://127.0.0.1:{port}{path}")).await.unwrap();
    }

    /// Waits until the page shows `text`, and returns all that it shows.
    pub async fn sees(&self, text: &str) -> String {
        let mut shown = String::new();
        for _ in 0..400 {
            if let Ok(body) = self.client.find(Locator::Css("body")).await {
                shown = body.text().await.unwrap_or_default();
            }
            if shown.contains(text) {
                return shown;
            }
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
        panic!(
            "expected {text:?} at {:?}, and saw:\n{shown:.2000}",
            self.client.current_url().await
        );
    }

    pub async fn click(&self, selector: &str) {
        self.client.find(Locator::Css(selector)).await.unwrap().click().await.unwrap();
    }

    /// Types into the named field, and presses Enter.
    pub async fn enter(&self, field: &str, text: &str) {
        let field = self.client.find(Locator::Css(&format!("[name={field}]"))).await.unwrap();
        field.send_keys(&format!("{text}\n")).await.unwrap();
    }

    /// Runs the body of an async function in the page.
    pub async fn run(&self, script: &str) -> Value {
        self.client
            .execute(&format!("return (async () => {{ {script} }})()"), Vec::new())
            .await
            .unwrap()
    }

    /// Runs `script` before anything else on every page from now on.
    pub async fn on_every_page(&self, script: &str) {
        let session = self.client.session_id().await.unwrap().unwrap();
        let url =
            format!("http://127.0.0.1:{}/session/{session}/goog/cdp/execute", self.driver.port);
        let command = json!({ "cmd": "Page.addScriptToEvaluateOnNewDocument", "params": { "source": script } });
        super::http::CLIENT
            .post(url)
            .body(command.to_string())
            .send()
            .await
            .unwrap()
            .error_for_status()
            .unwrap();
    }

    /// Saves a picture for a person to look at, in `target/tmp`.
    pub async fn screenshot(&self, name: &str) {
        let path = format!("{}/{name}.png", env!("CARGO_TARGET_TMPDIR"));
        std::fs::write(path, self.client.screenshot().await.unwrap()).unwrap();
    }
}
