//! Explaining the certificates that rustls refuses, and that the servers' own clients accept.

const CURE: &str = "make one with `openssl req -x509 -newkey rsa:2048 -nodes -days 365 -subj \
    /CN=HOST -addext subjectAltName=DNS:HOST -addext basicConstraints=critical,CA:FALSE -keyout \
    server.key -out server.crt`";

/// Words in rustls's message, and what they mean. The drivers pass on no more than that message.
const CAUSES: [(&str, &str); 3] = [
    (
        "UnsupportedCertVersion",
        "the certificate is X.509 version 1, and every TLS mode needs version 3",
    ),
    (
        "CaUsedAsEndEntity",
        "the server presents a CA's certificate as its own, as with a self-signed one that says \
         CA:TRUE",
    ),
    (
        "not valid for name",
        "the host's name must be in the certificate's subjectAltName, since the CN does not count",
    ),
];

/// `message`, with the cause and the cure if it is about such a certificate.
pub(super) fn explain(message: String) -> String {
    match CAUSES.iter().find(|(words, _)| message.contains(words)) {
        Some((_, cause)) => format!("{message}; {cause}; {CURE}"),
        None => message,
    }
}
