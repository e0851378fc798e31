-- Who may use the console, what they did there, and the reports that are made for them.

CREATE TABLE users (
    name          text PRIMARY KEY CHECK (name = lower(name)),
    role          text NOT NULL CHECK (role IN ('viewer', 'clinician', 'administrator')),
    wards         text[] CHECK (role <> 'administrator' OR wards IS NULL),  -- null for every ward
    email         text NOT NULL DEFAULT '',
    password_hash text,                                                     -- argon2id; null until one is chosen
    created_at    timestamptz NOT NULL DEFAULT now()
);

-- Only the SHA-256 of each secret is kept.
CREATE TABLE credentials (
    id         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    digest     bytea NOT NULL UNIQUE,
    kind       text NOT NULL CHECK (kind IN ('session', 'token', 'link')),
    user_name  text NOT NULL REFERENCES users ON DELETE CASCADE,
    label      text NOT NULL DEFAULT '',
    created_at timestamptz NOT NULL DEFAULT now(),
    used_at    timestamptz,
    expires_at timestamptz NOT NULL
);

CREATE TABLE activity (
    id         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at         timestamptz NOT NULL DEFAULT now(),
    user_name  text NOT NULL,
    action     text NOT NULL,
    patient_id text,
    detail     text NOT NULL DEFAULT ''
);
CREATE INDEX ON activity (patient_id, at);
CREATE INDEX ON activity (user_name, id);

CREATE FUNCTION keep_activity() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP = 'DELETE' AND current_setting('heartward.erasing', true) = 'on' THEN
        RETURN NULL;
    END IF;
    RAISE 'activity is append-only';
END $$;

CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON activity
    FOR EACH STATEMENT EXECUTE FUNCTION keep_activity();

CREATE TABLE report_schedules (
    id         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    patient_id text NOT NULL REFERENCES patients ON DELETE CASCADE,
    provider   text NOT NULL REFERENCES users ON DELETE CASCADE,
    every_days integer NOT NULL CHECK (every_days > 0),
    time_zone  text NOT NULL,
    attach     boolean NOT NULL,                    -- mail the PDF itself, not only a link to it
    due_at     timestamptz NOT NULL,                -- the end of the next report's period
    try_at     timestamptz NOT NULL DEFAULT now(),  -- later while a console works on it, or after a failure
    problem    text NOT NULL DEFAULT ''
);

CREATE TABLE scheduled_reports (
    id         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    patient_id text NOT NULL REFERENCES patients ON DELETE CASCADE,
    provider   text NOT NULL REFERENCES users ON DELETE CASCADE,
    start_at   timestamptz NOT NULL,
    end_at     timestamptz NOT NULL,
    pdf        bytea NOT NULL,
    attach     boolean NOT NULL,
    mail_at    timestamptz,                         -- the next attempt; null when there is none to make
    mailed_at  timestamptz,
    problem    text NOT NULL DEFAULT '',
    UNIQUE (patient_id, provider, start_at, end_at)
);
