//! nginx as a round-robin proxy, with every buffer and size limit at its default.

use std::os::unix::fs::PermissionsExt;

use super::process::{Process, free_port, program, run, text};

pub struct Nginx {
    pub port: u16,
    _process: Process,
    directory: tempfile::TempDir,
}

impl Nginx {
    pub fn start(upstream_ports: &[u16]) -> Self {
        Self::start_in(tempfile::tempdir().unwrap(), upstream_ports, "")
    }

    /// With a self-signed certificate for `localhost`, and the digest of its key in base64.
    pub fn with_tls(upstream_ports: &[u16]) -> (Self, String) {
        let directory = tempfile::tempdir().unwrap();
        let script = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj /CN=localhost \
            -addext subjectAltName=DNS:localhost && openssl pkey -in key -pubout -outform der | \
            openssl dgst -sha256 -binary | openssl base64";
        let digest = run(program("sh").args(["-c", script]).current_dir(&directory));
        let tls = "ssl; ssl_certificate cert; ssl_certificate_key key; access_log requests brief";
        (Self::start_in(directory, upstream_ports, tls), digest.trim().into())
    }

    /// The access log, which only one with TLS keeps.
    pub fn requests(&self) -> String {
        std::fs::read_to_string(self.directory.path().join("requests")).unwrap()
    }

    fn start_in(directory: tempfile::TempDir, upstream_ports: &[u16], tls: &str) -> Self {
        let port = free_port();
        std::fs::set_permissions(&directory, PermissionsExt::from_mode(0o755)).unwrap();
        let root = text(directory.path());
        let server = |port| format!("server 127.0.0.1:{port} max_fails=0;");
        let servers: String = upstream_ports.iter().map(server).collect();
        let kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let scratch = kinds.map(|kind| format!("{kind}_temp_path {root}/{kind};")).concat();
        let config = format!(
            "daemon off; pid {root}/pid; error_log stderr; events {{ worker_connections 2048; }}
             http {{
               access_log off; {scratch}
               log_format brief '$request_method $request_uri $status $http_sec_fetch_site $request_length $http_secure_session_skipped';
               proxy_cache_path {root}/cache keys_zone=pages:1m;
               upstream nodes {{ {servers} }}
               server {{
                 listen 127.0.0.1:{port} {tls};
                 location / {{ proxy_pass http://nodes; proxy_set_header Host $http_host; }}
                 location /cache/ {{
                   proxy_pass http://nodes/;
                   proxy_cache pages; proxy_cache_valid 200 1m; proxy_ignore_headers Vary;
                 }}
                 location /stock/ {{ proxy_pass http://nodes/; }}
                 location /policy/ {{
                   proxy_pass http://nodes/;
                   add_header Content-Security-Policy \"form-action 'self'\";
                 }}
                 location /prefix/ {{ proxy_pass http://nodes/; proxy_set_header Host $http_host; }}
               }}
             }}"
        );
        std::fs::write(format!("{root}/nginx.conf"), config).unwrap();
        let mut command = program("nginx");
        command.args(["-e", "stderr", "-p", &root, "-c", "nginx.conf"]);
        Self { port, _process: Process::start(command, port), directory }
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        if std::thread::panicking() && self.directory.path().join("requests").exists() {
            eprintln!("nginx served:\n{}", self.requests());
        }
    }
}
