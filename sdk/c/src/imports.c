// The host's functions, in the canonical ABI.
//
// A string or list is passed as a pointer and a length, and an option as a flag
// before its value. A result of more than one number comes back through a last
// pointer. On wasm32, sh_slice and sh_pair have the ABI's layout.

#include "internal.h"

#ifdef __wasm__
#define IMPORT(interface, name)                                                \
  __attribute__((import_module("stagehost:stage/" interface "@1.0.0"),         \
                 import_name(name)))
#else
#define IMPORT(interface, name)
#endif

#define SLICE const char *, size_t
#define OPTION bool, SLICE
#define PASS(slice) (slice).ptr, (slice).len
#define PASS_OPTION(slice) (slice).ptr != NULL, PASS(slice)

typedef struct {
  bool present;
  sh_slice value;
} option;

static sh_slice unwrap(option result) {
  return result.present ? result.value : SH_NONE;
}

#define GET_NUMBER(type, function, interface, name)                            \
  IMPORT(interface, name) type function##_import(void);                        \
  type function(void) { return function##_import(); }

#define GET(type, function, name)                                              \
  IMPORT("message", name) void function##_import(type *);                      \
  type function(void) {                                                        \
    type result;                                                               \
    function##_import(&result);                                                \
    return result;                                                             \
  }

#define GET_OPTION(function, name)                                             \
  IMPORT("message", name) void function##_import(option *);                    \
  sh_slice function(void) {                                                    \
    option result;                                                             \
    function##_import(&result);                                                \
    return unwrap(result);                                                     \
  }

#define GET_NAMED(function, name)                                              \
  IMPORT("message", name) void function##_import(SLICE, option *);             \
  sh_slice function(const char *key) {                                         \
    option result;                                                             \
    function##_import(key, sh_str(key).len, &result);                          \
    return unwrap(result);                                                     \
  }

#define SET(function, interface, name)                                         \
  IMPORT(interface, name) void function##_import(SLICE);                       \
  void function(sh_slice value) { function##_import(PASS(value)); }

#define SET_OPTION(function, name)                                             \
  IMPORT("message", name) void function##_import(OPTION);                      \
  void function(sh_slice value) { function##_import(PASS_OPTION(value)); }

#define SET_NAMED(function, name)                                              \
  IMPORT("message", name) void function##_import(SLICE, OPTION);               \
  void function(const char *key, sh_slice value) {                             \
    function##_import(key, sh_str(key).len, PASS_OPTION(value));               \
  }

GET_NUMBER(uint32_t, sh_version, "message", "version")
GET_NUMBER(uint64_t, sh_timestamp, "message", "timestamp")
GET_NUMBER(bool, sh_verified, "message", "verified")
GET_NUMBER(uint64_t, sh_now, "host", "now")
GET(sh_slice, sh_kind, "kind")
GET(sh_slice, sh_from_id, "from-id")
GET(sh_slice, sh_signed_bytes, "signed-bytes")
GET(sh_pairs, sh_headers, "headers")
GET(sh_pairs, sh_metadata, "metadata")
GET_OPTION(sh_id, "id")
GET_OPTION(sh_to_id, "to-id")
GET_OPTION(sh_content_key, "content-key")
GET_OPTION(sh_in_reply_to, "in-reply-to")
GET_OPTION(sh_signature, "signature")
GET_NAMED(sh_header, "header")
GET_NAMED(sh_meta, "meta")
SET(sh_set_payload, "message", "set-payload")
SET(sh_set_kind, "message", "set-kind")
SET(sh_state_delete, "state", "delete")
SET_OPTION(sh_set_to_id, "set-to-id")
SET_OPTION(sh_set_content_key, "set-content-key")
SET_OPTION(sh_set_in_reply_to, "set-in-reply-to")
SET_NAMED(sh_set_header, "set-header")
SET_NAMED(sh_set_meta, "set-meta")

IMPORT("message", "set-version") void sh_set_version_import(uint32_t);
void sh_set_version(uint32_t version) { sh_set_version_import(version); }

IMPORT("message", "warn") void sh_warn_import(SLICE);
void sh_warn(const char *format, ...) {
  sh_mark mark = sh_mark_here();
  FORMAT(text, format);
  sh_warn_import(PASS(text));
  sh_release(mark);
}

IMPORT("message", "emit")
void sh_emit_import(SLICE, OPTION, const sh_pair *, size_t);
void sh_emit_with(sh_slice payload, sh_slice kind, const sh_pair *meta,
                  size_t count) {
  sh_emit_import(PASS(payload), PASS_OPTION(kind), meta, count);
}

void sh_emit(sh_slice payload) { sh_emit_with(payload, SH_NONE, NULL, 0); }

IMPORT("message", "flush") void sh_flush_import(void);
void sh_flush(void) { sh_flush_import(); }

IMPORT("state", "get") void sh_state_get_import(SLICE, option *);
sh_slice sh_state_get(sh_slice key) {
  option result;
  sh_state_get_import(PASS(key), &result);
  return unwrap(result);
}

IMPORT("state", "set") void sh_state_set_import(SLICE, SLICE, bool, uint64_t);
void sh_state_set(sh_slice key, sh_slice value) {
  sh_state_set_import(PASS(key), PASS(value), false, 0);
}

void sh_state_set_for(sh_slice key, sh_slice value, uint64_t ttl_ms) {
  sh_state_set_import(PASS(key), PASS(value), true, ttl_ms);
}

IMPORT("state", "keys")
void sh_state_keys_import(SLICE, OPTION, uint32_t, sh_slices *);
sh_slices sh_state_keys(sh_slice prefix, sh_slice after, uint32_t limit) {
  sh_slices keys;
  sh_state_keys_import(PASS(prefix), PASS_OPTION(after), limit, &keys);
  return keys;
}

IMPORT("host", "log") void sh_log_import(sh_level, SLICE);
void sh_log(sh_level level, const char *format, ...) {
  sh_mark mark = sh_mark_here();
  FORMAT(text, format);
  sh_log_import(level, PASS(text));
  sh_release(mark);
}

IMPORT("host", "personality") void sh_personality_import(SLICE, uint8_t[2]);
int sh_personality(const char *name) {
  uint8_t result[2];
  sh_personality_import(name, sh_str(name).len, result);
  return result[0] ? result[1] : -1;
}
