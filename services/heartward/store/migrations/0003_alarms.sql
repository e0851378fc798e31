-- Alarms, their audit trail and outbox, and the settings that say when to alarm and whom to call.

CREATE SEQUENCE alarm_revisions;

CREATE TABLE alarms (
    id              text PRIMARY KEY,
    patient_id      text,                     -- null for an alarm of a gateway or of the system
    subject         text NOT NULL,            -- the device, gateway or receiver that it is about, if any
    patients        text[] NOT NULL,          -- those whom an outage leaves unwatched
    kind            text NOT NULL,
    category        text NOT NULL CHECK (category IN ('clinical', 'technical', 'system')),
    priority        text NOT NULL CHECK (priority IN ('high', 'medium', 'low')),
    state           text NOT NULL CHECK (state IN ('raised', 'escalated', 'acknowledged', 'paused', 'resolved')),
    late            boolean NOT NULL,         -- found in a backlog
    started_at      timestamptz NOT NULL,     -- the first occurrence
    last_at         timestamptz NOT NULL,     -- when the condition was last seen to hold
    raised_at       timestamptz NOT NULL,
    stated_at       timestamptz NOT NULL,     -- when alerting last heard of the condition
    cleared_at      timestamptz,              -- null while the condition holds
    occurrences     integer NOT NULL,
    worst_value     double precision,
    threshold       double precision,
    vitals          jsonb NOT NULL,           -- the patient's latest values when it was raised
    detail          text NOT NULL,
    covered_by      text,                     -- the graver alarm that speaks for it
    announced       boolean NOT NULL,         -- false if it has been covered all along, and so called nobody
    told            text[] NOT NULL,          -- receivers
    step            integer NOT NULL,         -- of the escalation chain, from 0
    escalate_at     timestamptz,
    remind_at       timestamptz,
    paused_until    timestamptz,
    acknowledged_at timestamptz,
    acknowledged_by text,
    resolved_at     timestamptz,
    note            text NOT NULL,
    verdict         boolean,                  -- a clinician's: was it a true alarm?
    changes         integer NOT NULL,         -- its number of rows in alarm_events
    revision        bigint NOT NULL,          -- moves with every write, in the order of commits
    CHECK ((state = 'resolved') = (resolved_at IS NOT NULL))
) WITH (fillfactor = 80);
CREATE UNIQUE INDEX one_open_alarm ON alarms (coalesce(patient_id, ''), kind, subject, late) WHERE resolved_at IS NULL;
CREATE INDEX ON alarms (coalesce(patient_id, ''), last_at);
CREATE INDEX ON alarms (patient_id, started_at);
CREATE INDEX ON alarms (raised_at);
CREATE INDEX ON alarms (revision);

-- The audit trail. `actor` is a user, a receiver's link, or `heartward`.
CREATE TABLE alarm_events (
    alarm_id text NOT NULL REFERENCES alarms ON DELETE CASCADE,
    number   integer NOT NULL,
    at       timestamptz NOT NULL,
    event    text NOT NULL,
    state    text NOT NULL,                   -- after the event
    actor    text NOT NULL,
    detail   text NOT NULL,
    PRIMARY KEY (alarm_id, number)
);

-- One message to one receiver, written in the transaction that changed its alarm.
CREATE TABLE alarm_outbox (
    id          text PRIMARY KEY,             -- the same on every attempt
    position    bigint GENERATED ALWAYS AS IDENTITY,
    alarm_id    text NOT NULL REFERENCES alarms ON DELETE CASCADE,
    receiver_id text NOT NULL,
    type        text NOT NULL,
    reason      text NOT NULL,
    state       text NOT NULL,                -- of the alarm, at the time
    priority    text NOT NULL,
    created_at  timestamptz NOT NULL,
    outcome     text NOT NULL DEFAULT 'pending' CHECK (outcome IN ('pending', 'delivered', 'failed', 'dropped')),
    attempts    integer NOT NULL DEFAULT 0,
    answer      text NOT NULL DEFAULT '',     -- to the last attempt
    finished_at timestamptz
);
CREATE INDEX ON alarm_outbox (position) WHERE outcome = 'pending';
CREATE INDEX ON alarm_outbox (alarm_id);
CREATE INDEX ON alarm_outbox (created_at);

-- A null inherits: patient from ward, ward from everyone (neither is set), and that from the built-in limit.
CREATE TABLE alarm_limits (
    kind       text NOT NULL,
    ward       text,
    patient_id text REFERENCES patients ON DELETE CASCADE,
    enabled    boolean,
    priority   text CHECK (priority IN ('high', 'medium', 'low')),
    threshold  double precision,
    delay_s    double precision,
    hysteresis double precision,
    UNIQUE NULLS NOT DISTINCT (kind, ward, patient_id),
    CHECK (ward IS NULL OR patient_id IS NULL)
);

-- `address` and `secret` are secrets. One with a `patient_id` is that patient's contact.
CREATE TABLE receivers (
    id         text PRIMARY KEY,
    channel    text NOT NULL,
    address    text NOT NULL,
    secret     text NOT NULL,
    name       text NOT NULL,
    phone      text NOT NULL,
    audience   text NOT NULL,
    patient_id text REFERENCES patients ON DELETE CASCADE,
    with_names boolean NOT NULL,
    fallback   boolean NOT NULL
);

CREATE TABLE routes (
    id               text PRIMARY KEY,
    steps            jsonb NOT NULL,          -- the escalation chain: lists of receivers and `rota:<id>`
    ward             text,
    patient_id       text REFERENCES patients ON DELETE CASCADE,
    priorities       text[] NOT NULL,
    categories       text[] NOT NULL,
    escalate_after_s double precision NOT NULL
);

CREATE TABLE rotas (
    id        text PRIMARY KEY,
    time_zone text NOT NULL,
    shifts    jsonb NOT NULL,
    overrides jsonb NOT NULL
);

CREATE TABLE facilities (
    id        text PRIMARY KEY,
    name      text NOT NULL,
    latitude  double precision NOT NULL,
    longitude double precision NOT NULL,
    address   text NOT NULL,
    phone     text NOT NULL
);

-- Who changed a setting, and to what. Alerting reads the settings again when a row is added.
CREATE TABLE alarm_setting_changes (
    id         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at         timestamptz NOT NULL DEFAULT now(),
    actor      text NOT NULL,
    patient_id text,
    setting    text NOT NULL,
    value      jsonb                          -- null for a removal; never a secret
);

-- Signs the links that acknowledge. A secret.
CREATE TABLE alarm_link_key (key bytea NOT NULL);
INSERT INTO alarm_link_key VALUES (sha256(uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid())));

-- Instances share the patients, so a device goes unanalysed only if none of them has findings from it.
CREATE TABLE alerting_instances (
    id      text PRIMARY KEY,
    seen_at timestamptz NOT NULL,
    unseen  text[] NOT NULL,
    lag_s   double precision NOT NULL
) WITH (fillfactor = 20);

CREATE FUNCTION refuse_rewriting() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP = 'DELETE' AND current_setting('heartward.erasing', true) = 'on' THEN
        RETURN OLD;
    END IF;
    RAISE EXCEPTION '% is append-only', TG_TABLE_NAME;
END $$;

CREATE TRIGGER append_only BEFORE UPDATE OR DELETE ON alarm_events FOR EACH ROW EXECUTE FUNCTION refuse_rewriting();
CREATE TRIGGER keep BEFORE TRUNCATE ON alarm_events EXECUTE FUNCTION refuse_rewriting();
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE ON alarm_setting_changes
    FOR EACH ROW EXECUTE FUNCTION refuse_rewriting();
CREATE TRIGGER keep BEFORE TRUNCATE ON alarm_setting_changes EXECUTE FUNCTION refuse_rewriting();

CREATE FUNCTION unlist_patient() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = public, pg_temp AS $$
BEGIN
    UPDATE alarms SET patients = array_remove(patients, OLD.id) WHERE patient_id IS NULL AND OLD.id = ANY (patients);
    RETURN NULL;
END $$;

CREATE TRIGGER erased AFTER DELETE ON patients FOR EACH ROW EXECUTE FUNCTION unlist_patient();
