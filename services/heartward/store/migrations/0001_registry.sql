-- Patients, the devices that they wear, and the gateways that hear those devices.

CREATE EXTENSION IF NOT EXISTS btree_gist;

CREATE FUNCTION from_us(bigint) RETURNS timestamptz LANGUAGE sql STABLE PARALLEL SAFE
RETURN timestamptz 'epoch' + $1 * interval '1 microsecond';

CREATE FUNCTION to_us(timestamptz) RETURNS bigint LANGUAGE sql STABLE PARALLEL SAFE
RETURN (extract(epoch FROM $1) * 1000000)::bigint;

CREATE TABLE patients (
    id            text PRIMARY KEY CHECK (id ~ '^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$'),
    name          text NOT NULL DEFAULT '',
    ward          text NOT NULL DEFAULT '',
    bed           text NOT NULL DEFAULT '',
    address       text NOT NULL DEFAULT '',
    latitude      double precision CHECK (latitude BETWEEN -90 AND 90),
    longitude     double precision CHECK (longitude BETWEEN -180 AND 180),
    admitted_at   timestamptz NOT NULL DEFAULT now(),
    discharged_at timestamptz
);

-- Ingest keeps gateways and devices up to date from status messages, without Kafka.
CREATE TABLE gateways (
    id            text PRIMARY KEY,
    online        boolean,      -- null for one that only sends JSON, and so has no status and no last will
    seen_at       timestamptz NOT NULL DEFAULT now(),
    clock_error_s double precision NOT NULL DEFAULT 0,
    backlog_s     double precision NOT NULL DEFAULT 0,
    spool_used    double precision NOT NULL DEFAULT 0,
    ports         jsonb NOT NULL DEFAULT '[]'
) WITH (fillfactor = 50);

CREATE TABLE devices (
    id           text PRIMARY KEY,
    gateway_id   text,          -- the only gateway that may speak for it; null until one first does
    sensor       text NOT NULL DEFAULT '',
    announced_at timestamptz NOT NULL DEFAULT now(),
    heard_at     timestamptz,   -- on the server's clock
    silent_until timestamptz,
    stopped      boolean NOT NULL DEFAULT false,
    interval_s   double precision,
    battery_v    double precision,
    battery      text NOT NULL DEFAULT 'unknown',
    rssi_dbm     double precision,
    loss         double precision,
    parent       text
) WITH (fillfactor = 50);

CREATE TABLE assignments (
    id         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    device_id  text NOT NULL REFERENCES devices,
    patient_id text NOT NULL REFERENCES patients ON DELETE CASCADE,
    started_at timestamptz NOT NULL DEFAULT now(),
    ended_at   timestamptz CHECK (ended_at >= started_at),
    CONSTRAINT one_wearer_at_a_time EXCLUDE USING gist (device_id WITH =, tstzrange(started_at, ended_at) WITH &&)
);
CREATE INDEX ON assignments (patient_id);

-- Services cache the registry, and read it again when this number moves.
CREATE TABLE registry_version (version bigint NOT NULL);
INSERT INTO registry_version VALUES (0);

CREATE FUNCTION advance_registry_version() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = public, pg_temp AS $$
BEGIN
    UPDATE registry_version SET version = version + 1;
    RETURN NULL;
END $$;

CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE ON patients
    FOR EACH STATEMENT EXECUTE FUNCTION advance_registry_version();
CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE ON assignments
    FOR EACH STATEMENT EXECUTE FUNCTION advance_registry_version();
CREATE TRIGGER changed AFTER UPDATE OF gateway_id OR DELETE ON devices
    FOR EACH STATEMENT EXECUTE FUNCTION advance_registry_version();

CREATE TABLE commands (
    id         bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    gateway_id text NOT NULL,
    device_id  text,            -- null for the gateway itself
    name       text NOT NULL,
    arguments  jsonb NOT NULL DEFAULT '{}',
    state      text NOT NULL DEFAULT 'queued' CHECK (state IN ('queued', 'sent', 'confirmed', 'failed', 'expired')),
    detail     text NOT NULL DEFAULT '',
    progress   double precision,
    created_by text NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    updated_at timestamptz NOT NULL DEFAULT now(),
    expires_at timestamptz NOT NULL
);
CREATE INDEX open_commands ON commands (id) WHERE state IN ('queued', 'sent');
CREATE INDEX ON commands (device_id, id);

-- What a full spool gave up. Its patients have a gap there that no backlog will fill.
CREATE TABLE dropped_periods (
    gateway_id text NOT NULL,
    start_at   timestamptz NOT NULL,
    end_at     timestamptz NOT NULL,
    PRIMARY KEY (gateway_id, start_at)
);

-- A service renews its row every few seconds, and only while it makes progress.
CREATE TABLE service_progress (
    service     text PRIMARY KEY,
    progress_at timestamptz NOT NULL
) WITH (fillfactor = 20);
