# Save this file and ringway applies it, dropping no connection. `ringway check` validates it.
# Every key is in docs/configuration.md.

listeners:
  by_ip:
    listen: 127.0.0.1:7000
    pool: app
    key: client_ip        # each client address keeps its backend
  by_line:
    listen: 127.0.0.1:7001
    pool: app
    key: first_line       # the first line is the key: a device id, a room, a user

pools:
  app:
    algorithm: ketama     # a hash ring: when a backend goes, only its own keys move
    backends:
      - 127.0.0.1:7101
      - 127.0.0.1:7102
      - 127.0.0.1:7103
