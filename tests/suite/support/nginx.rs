//! nginx as a round-robin proxy, with every buffer and size limit at its default.

use std::os::unix::fs::PermissionsExt;

use super::process::{Process, free_port, program, text};

pub struct Nginx {
    pub port: u16,
    _process: Process,
    _directory: tempfile::TempDir,
}

impl Nginx {
    pub fn start(upstream_ports: &[u16]) -> Self {
        let (directory, port) = (tempfile::tempdir().unwrap(), free_port());
        std::fs::set_permissions(&directory, PermissionsExt::from_mode(0o755)).unwrap();
        let root = text(directory.path());
        let server = |port| format!("server 127.0.0.1:{port} max_fails=0;");
        let servers: String = upstream_ports.iter().map(server).collect();
        let kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let scratch = kinds.map(|kind| format!("{kind}_temp_path {root}/{kind};")).concat();
        let config = format!(
            "daemon off; pid {root}/pid; error_log stderr; events {{}}
             http {{
               access_log off; {scratch}
               upstream nodes {{ {servers} }}
               server {{
                 listen 127.0.0.1:{port};
                 location / {{ proxy_pass http://nodes; proxy_set_header Host $http_host; }}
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
        Self { port, _process: Process::start(command, port), _directory: directory }
    }
}
