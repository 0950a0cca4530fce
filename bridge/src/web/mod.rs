//! The HTTP server of the page. It changes nothing.

mod api;
mod traffic;

use std::convert::Infallible;
use std::net::{IpAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::http::uri::Authority;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode, header};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::sync::Semaphore;

use crate::Bridge;
use crate::config::Web;
use crate::health::log;
use api::Api;

const MAX_CONNECTIONS: usize = 64;
/// How long a connection may wait for a request.
const IDLE_TIME: Duration = Duration::from_secs(5);
/// A client that never reads its replies loses its place after this. A browser just connects again.
const LIFETIME: Duration = Duration::from_secs(60);
const TEXT: &str = "text/plain; charset=utf-8";
const FILES: [(&str, &str, &str); 3] = [
    ("/", "text/html; charset=utf-8", include_str!("../../page/index.html")),
    ("/page.css", "text/css; charset=utf-8", include_str!("../../page/page.css")),
    ("/page.js", "text/javascript; charset=utf-8", include_str!("../../page/page.js")),
];

struct Site {
    settings: Web,
    api: Api,
}

pub fn start(settings: &Web, bridge: Arc<Bridge>) -> Result<(), String> {
    let failed = |cause| format!("cannot serve the page at {}: {cause}", settings.listen);
    let listener = TcpListener::bind(settings.listen).map_err(failed)?;
    listener.set_nonblocking(true).map_err(failed)?;
    let address = listener.local_addr().map_err(failed)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(2).build();
    let runtime = runtime.map_err(failed)?;
    let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) }).map_err(failed)?;
    let site = Arc::new(Site { settings: settings.clone(), api: Api::new(bridge) });
    std::thread::spawn(move || runtime.block_on(accept(listener, site)));
    log(&format!("the page is at http://{address}/"));
    Ok(())
}

async fn accept(listener: tokio::net::TcpListener, site: Arc<Site>) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((stream, client)) = listener.accept().await else {
            // Out of descriptors, most likely.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let site = site.clone();
        let service = service_fn(move |request| {
            let site = site.clone();
            let reply = tokio::task::spawn_blocking(move || site.reply(&request, client.ip()));
            async { Ok::<_, Infallible>(reply.await.expect("a panic ends the process")) }
        });
        let mut server = http1::Builder::new();
        server.timer(TokioTimer::new()).header_read_timeout(IDLE_TIME).max_buf_size(32 * 1024);
        let connection = server.serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async move {
            let mut connection = std::pin::pin!(connection);
            if tokio::time::timeout(LIFETIME, connection.as_mut()).await.is_err() {
                connection.as_mut().graceful_shutdown();
                let _ = tokio::time::timeout(IDLE_TIME, connection).await;
            }
            drop(place);
        });
    }
}

impl Site {
    fn reply(&self, request: &Request<Incoming>, client: IpAddr) -> Response<Full<Bytes>> {
        if let Some(advice) = self.refusal(request, client) {
            return response(StatusCode::FORBIDDEN, TEXT, advice);
        }
        if ![Method::GET, Method::HEAD].contains(request.method()) {
            let mut refusal = response(StatusCode::METHOD_NOT_ALLOWED, TEXT, "This page is read-only.\n");
            refusal.headers_mut().insert(header::ALLOW, header::HeaderValue::from_static("GET, HEAD"));
            return refusal;
        }
        let parameter = |name: &str| {
            let mut pairs = form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes());
            pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned()).unwrap_or_default()
        };
        let json = |value: serde_json::Value| response(StatusCode::OK, "application/json", value.to_string());
        match request.uri().path() {
            "/metrics" => response(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", self.api.metrics()),
            "/api/status" => json(self.api.status()),
            "/api/points" => {
                let page = parameter("page").parse().unwrap_or(0);
                json(self.api.points(&parameter("filter"), page, parameter("all") == "true"))
            }
            "/api/traffic" => json(self.api.traffic.since(parameter("from").parse().unwrap_or(0))),
            path => match FILES.iter().find(|(known, ..)| *known == path) {
                Some(&(_, kind, text)) => response(StatusCode::OK, kind, text),
                None => response(StatusCode::NOT_FOUND, TEXT, "There is no such page.\n"),
            },
        }
    }

    fn refusal(&self, request: &Request<Incoming>, client: IpAddr) -> Option<&'static str> {
        if let Some(proxy) = self.settings.proxy {
            let is_proxy = client.to_canonical() == proxy.to_canonical();
            return (!is_proxy).then_some("This page is served only through its proxy.\n");
        }
        let host = request.headers().get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
        let is_ours = host.is_some_and(|host| self.is_ours(host.host()));
        (!is_ours).then_some("This page is not set up for that host name. Add the name to `hosts` in [web].\n")
    }

    /// Another site can point its own name at this board, and would then read the page through a visitor's browser. It
    /// cannot do that with an address, and behind a container's published port the address is not our own.
    fn is_ours(&self, host: &str) -> bool {
        host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || host.eq_ignore_ascii_case("localhost")
            || self.settings.hosts.iter().any(|known| known.eq_ignore_ascii_case(host))
    }
}

fn response(status: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> Response<Full<Bytes>> {
    Response::builder()
        .status(status)
        .header(header::CONTENT_TYPE, kind)
        .header(header::CACHE_CONTROL, "no-store")
        .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
        .header(header::CONTENT_SECURITY_POLICY, "default-src 'self'; img-src data:; base-uri 'none'")
        .body(Full::new(body.into()))
        .expect("these headers are valid")
}
