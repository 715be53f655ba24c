#include "stagehost.h"

#include <string.h>

static const char *greeting;
static double min;

static sh_verdict filter(sh_slice payload) {
  sh_json value = sh_json_at(sh_json_parse(payload), "/temperature");
  double degrees;
  if (value.error)
    return sh_fail("%s", value.error);
  if (sh_json_number(value, &degrees) && degrees < min)
    return sh_drop("too_cold");
  return sh_continue();
}

static void echo(sh_slice payload) {
  char *twice = sh_alloc(2 * payload.len);
  memcpy(twice, payload.ptr, payload.len);
  memcpy(twice + payload.len, payload.ptr, payload.len);
  sh_set_payload((sh_slice){twice, 2 * payload.len});
}

static sh_verdict wrap(sh_slice payload) {
  sh_json got = sh_json_parse(payload);
  if (got.error)
    return sh_fail("%s", got.error);
  sh_writer out = {0};
  sh_begin_object(&out);
  sh_write_string(sh_key(&out, "greeting"), sh_str(greeting));
  sh_write_json(sh_key(&out, "got"), got);
  sh_end_object(&out);
  sh_set_payload(sh_written(&out));
  return sh_continue();
}

static void write_pairs(sh_writer *out, sh_pairs pairs) {
  sh_begin_object(out);
  for (size_t i = 0; i < pairs.count; i++)
    sh_write_string(sh_key_slice(out, pairs.items[i].name),
                    pairs.items[i].value);
  sh_end_object(out);
}

static void describe(void) {
  const int64_t second = 1000000000;
  int64_t age = (int64_t)(sh_now() - sh_timestamp());
  int chill = sh_personality("chill");
  sh_writer out = {0};
  sh_begin_object(&out);
  sh_write_bool(sh_key(&out, "has-id"), sh_id().ptr != NULL);
  sh_write_string(sh_key(&out, "kind"), sh_kind());
  sh_write_integer(sh_key(&out, "version"), sh_version());
  sh_write_string(sh_key(&out, "from-id"), sh_from_id());
  sh_write_string(sh_key(&out, "to-id"), sh_to_id());
  sh_write_string(sh_key(&out, "content-key"), sh_content_key());
  sh_write_string(sh_key(&out, "in-reply-to"), sh_in_reply_to());
  sh_write_bool(sh_key(&out, "verified"), sh_verified());
  sh_write_bool(sh_key(&out, "signed"), sh_signature().ptr != NULL);
  sh_write_integer(sh_key(&out, "signed-bytes"), sh_signed_bytes().len);
  sh_write_bool(sh_key(&out, "timely"),
                sh_timestamp() > 0 && age > -second && age < second);
  write_pairs(sh_key(&out, "headers"), sh_headers());
  write_pairs(sh_key(&out, "metadata"), sh_metadata());
  sh_write_string(sh_key(&out, "header"), sh_header("h"));
  if (chill < 0)
    sh_write_null(sh_key(&out, "chill"));
  else
    sh_write_integer(sh_key(&out, "chill"), chill);
  sh_end_object(&out);
  sh_set_payload(sh_written(&out));
}

static void edit(sh_slice payload) {
  sh_set_kind(sh_str("edited"));
  sh_set_version(7);
  sh_set_to_id(sh_str("core"));
  sh_set_content_key(sh_str("key"));
  sh_set_in_reply_to(sh_str("0123456789abcdef0123456789abcdef"));
  sh_set_header("h", payload);
  sh_set_meta("m", payload);
}

static void clear(void) {
  sh_set_to_id(SH_NONE);
  sh_set_content_key(SH_NONE);
  sh_set_in_reply_to(SH_NONE);
  sh_set_header("h", SH_NONE);
  sh_set_meta("m", SH_NONE);
}

static sh_verdict emit(sh_slice payload) {
  sh_emit(sh_str("one"));
  sh_flush();
  sh_pair meta = {sh_str("n"), sh_str("2")};
  sh_emit_with(sh_str("two"), sh_str("child"), &meta, 1);
  return sh_is(payload, "fail") ? sh_fail("after flush") : sh_drop("split");
}

static void log_levels(sh_slice payload) {
  sh_log(SH_TRACE, "trace %.*s", SH_ARG(payload));
  sh_log(SH_DEBUG, "debug %.*s", SH_ARG(payload));
  sh_log(SH_INFO, "info %.*s", SH_ARG(payload));
  sh_log(SH_WARN, "warn %.*s", SH_ARG(payload));
  sh_log(SH_ERROR, "error %.*s", SH_ARG(payload));
}

static sh_verdict get(void) {
  sh_slice value = sh_state_get(sh_meta("key"));
  if (!value.ptr)
    return sh_drop("absent");
  sh_set_payload(value);
  return sh_continue();
}

static void list_keys(sh_slice prefix) {
  sh_slices keys = sh_state_keys(prefix, sh_meta("after"), 2);
  sh_writer out = {0};
  sh_begin_array(&out);
  for (size_t i = 0; i < keys.count; i++)
    sh_write_string(&out, keys.items[i]);
  sh_end_array(&out);
  sh_set_payload(sh_written(&out));
}

static void hog(void) {
  enum { SIZE = 1024 * 1024 };
  for (int i = 0; i < 400; i++) {
    sh_mark mark = sh_mark_here();
    memset(sh_alloc(SIZE), i, SIZE);
    sh_release(mark);
  }
}

static void spin(void) {
  for (volatile unsigned turns = 0;; turns = turns + 1) {
  }
}

static sh_verdict process(sh_slice payload) {
  sh_slice op = sh_meta("op");
  if (!op.ptr)
    return filter(payload);
  if (sh_is(op, "json"))
    return wrap(payload);
  if (sh_is(op, "drop"))
    return sh_drop("%.*s", SH_ARG(payload));
  if (sh_is(op, "fail"))
    return sh_fail("%.*s", SH_ARG(payload));
  if (sh_is(op, "emit"))
    return emit(payload);
  if (sh_is(op, "get"))
    return get();
  SH_ASSERT(!sh_is(op, "throw"), "%.*s", SH_ARG(payload));

  if (sh_is(op, "echo"))
    echo(payload);
  else if (sh_is(op, "text"))
    sh_set_payload(sh_format("%s, %.*s", greeting, SH_ARG(payload)));
  else if (sh_is(op, "spin"))
    spin();
  else if (sh_is(op, "read"))
    describe();
  else if (sh_is(op, "edit"))
    edit(payload);
  else if (sh_is(op, "clear"))
    clear();
  else if (sh_is(op, "warn"))
    sh_warn("%.*s", SH_ARG(payload));
  else if (sh_is(op, "log"))
    log_levels(payload);
  else if (sh_is(op, "set"))
    sh_state_set(sh_meta("key"), payload);
  else if (sh_is(op, "set-ttl"))
    sh_state_set_for(sh_meta("key"), payload, 1000);
  else if (sh_is(op, "delete"))
    sh_state_delete(sh_meta("key"));
  else if (sh_is(op, "keys"))
    list_keys(payload);
  else if (sh_is(op, "hog"))
    hog();
  else
    return sh_fail("unknown op `%.*s`", SH_ARG(op));
  return sh_continue();
}

static sh_verdict tick(bool closing) {
  sh_emit(sh_str(closing ? "closing" : "tick"));
  return sh_continue();
}

SH_STAGE(.process = process,
         .config = SH_CONFIG(SH_REQUIRED("greeting", &greeting),
                             SH_OPTIONAL("min", &min)));
SH_TICK(tick);
