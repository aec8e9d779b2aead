//! Signing in on actix-web: `cargo run --example actix --features actix-web`.

use actix_web::dev::HttpServiceFactory;
use actix_web::web::{self, Form, Html};
use actix_web::{App, HttpServer};
use clap::Parser;
use sealstore::{ClientLayer, Error, Guard, MemoryStore, Result, ReturnTo, Revocations};
use sealstore::{Sealer, Session, Sessions, SignedIn};

const FORM: &str = r#"<form method="post">
  <label>Name <input name="user"></label> <label>Password <input name="password" type="password"></label>
  <button>Sign in</button> <button formaction="/logout">Sign out</button>
</form>"#;

#[derive(Parser)]
struct Flags {
    /// Where to listen
    #[arg(long, default_value = "127.0.0.1:3000", value_name = "ADDR")]
    listen: String,
    /// The ring file [default: a development key]
    #[arg(long, value_name = "FILE")]
    keys: Option<std::path::PathBuf>,
}

#[derive(serde::Deserialize)]
struct Given {
    user: String,
    password: String,
}

async fn sign_in(mut session: Session, back: ReturnTo, given: Form<Given>) -> Result<ReturnTo> {
    if given.password != "demo" {
        return Err(Error::NotSignedIn);
    }
    session.sign_in(&given.user).await?;
    Ok(back)
}

async fn sign_out(mut session: Session) -> Result<ReturnTo> {
    session.sign_out().await?;
    Ok(ReturnTo::new("/login"))
}

async fn home(mut me: SignedIn) -> Result<String> {
    let visits = me.modify_or_default("visits", |seen: u64| seen + 1).await?;
    Ok(format!("Hello, {}. This is visit number {visits}.", me.user()))
}

fn routes(guard: Guard) -> impl HttpServiceFactory {
    (
        web::resource("/").wrap(guard).get(home),
        web::resource("/login").get(async || Html::new(FORM)).post(sign_in),
        web::resource("/logout").post(sign_out),
    )
}

async fn layer(sealer: Sealer) -> Result<ClientLayer> {
    let list = Revocations::builder(MemoryStore::new()?).start().await?;
    // The examples serve plain HTTP. Behind TLS, leave this setting out.
    let layer = ClientLayer::builder(sealer).insecure_plain_http();
    layer.sessions(Sessions::new().revocations(list)).build()
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let flags = Flags::parse();
    let sealer = flags.keys.map_or_else(Sealer::for_development, Sealer::from_file)?;
    // Made once, outside the closure, so that all workers share the key and the list.
    let (layer, guard) = (layer(sealer).await?, Guard::new("/login")?);
    let app = move || App::new().service(routes(guard.clone())).wrap(layer.clone());
    let server = HttpServer::new(app).bind(&flags.listen)?;
    println!("Open http://{} and sign in as anyone, with the password: demo", flags.listen);
    Ok(server.run().await?)
}

#[tokio::test]
async fn it_signs_in_and_out() {
    use actix_web::test::{TestRequest, call_service, init_service, read_body};
    let sealer = sealstore::testing::TestBrowser::new().unwrap().sealer().clone();
    let app = App::new().service(routes(Guard::new("/login").unwrap()));
    let app = init_service(app.wrap(layer(sealer).await.unwrap())).await;
    let form = TestRequest::post().uri("/login").set_form([("user", "ann"), ("password", "demo")]);
    let response = call_service(&app, form.to_request()).await;
    let lines = response.headers().get_all("set-cookie").map(|line| line.to_str().unwrap());
    let cookies = lines.filter_map(|line| line.split(';').next()).collect::<Vec<_>>().join("; ");
    let send = async |request: TestRequest| {
        call_service(&app, request.insert_header(("cookie", &*cookies)).to_request()).await
    };
    assert_eq!(
        read_body(send(TestRequest::get()).await).await,
        "Hello, ann. This is visit number 1."
    );
    assert_eq!(send(TestRequest::post().uri("/logout")).await.status(), 303);
    assert_eq!(send(TestRequest::get()).await.status(), 401);
}
