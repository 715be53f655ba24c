// Writes JSON into the arena.

#include "internal.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void append(sh_writer *out, const char *bytes, size_t len) {
  if (len > out->capacity - out->len) {
    out->capacity = out->len * 2 + len + 256;
    char *larger = sh_alloc(out->capacity);
    out->ptr = out->len ? memcpy(larger, out->ptr, out->len) : larger;
  }
  memcpy(out->ptr + out->len, bytes, len);
  out->len += len;
}

// Starts a key or a value. No value ends in one of these three characters.
static void start(sh_writer *out, sh_slice text) {
  if (out->len && !strchr("[{:", out->ptr[out->len - 1]))
    append(out, ",", 1);
  append(out, text.ptr, text.len);
}

static void begin(sh_writer *out, const char *bracket) {
  start(out, sh_str(bracket));
  out->depth++;
}

static void end(sh_writer *out, const char *bracket) {
  append(out, bracket, 1);
  out->depth--;
}

void sh_begin_object(sh_writer *out) { begin(out, "{"); }
void sh_end_object(sh_writer *out) { end(out, "}"); }
void sh_begin_array(sh_writer *out) { begin(out, "["); }
void sh_end_array(sh_writer *out) { end(out, "]"); }

sh_writer *sh_key_slice(sh_writer *out, sh_slice key) {
  SH_ASSERT(key.ptr, "a JSON key cannot be SH_NONE");
  sh_write_string(out, key);
  append(out, ":", 1);
  return out;
}

sh_writer *sh_key(sh_writer *out, const char *key) {
  return sh_key_slice(out, sh_str(key));
}

void sh_write_null(sh_writer *out) { start(out, sh_str("null")); }

void sh_write_bool(sh_writer *out, bool value) {
  start(out, sh_str(value ? "true" : "false"));
}

void sh_write_integer(sh_writer *out, int64_t value) {
  char text[24];
  snprintf(text, sizeof text, "%" PRId64, value);
  start(out, sh_str(text));
}

void sh_write_number(sh_writer *out, double value) {
  char text[32] = "null";
  // 17 digits always read back exactly, but spell 0.1 as 0.10000000000000001.
  for (int digits = 15; isfinite(value) && digits <= 17; digits++) {
    snprintf(text, sizeof text, "%.*g", digits, value);
    if (strtod(text, NULL) == value)
      break;
  }
  start(out, sh_str(text));
}

static void append_escape(sh_writer *out, unsigned char byte) {
  static const char special[] = "\"\\\n\r\t", hex[] = "0123456789abcdef";
  const char *found = memchr(special, byte, sizeof special - 1);
  if (found)
    append(out, (char[]){'\\', "\"\\nrt"[found - special]}, 2);
  else if (byte < 0x20)
    append(out, (char[]){'\\', 'u', '0', '0', hex[byte / 16], hex[byte % 16]},
           6);
  else
    append(out, "\\ufffd", 6);
}

void sh_write_string(sh_writer *out, sh_slice text) {
  if (!text.ptr) {
    sh_write_null(out);
    return;
  }
  start(out, sh_str("\""));
  const char *plain = text.ptr, *at = plain, *stop = plain + text.len;
  while (at < stop) {
    unsigned char byte = (unsigned char)*at;
    size_t length = sh_utf8_length(at, stop);
    if (length && byte >= 0x20 && byte != '"' && byte != '\\') {
      at += length;
      continue;
    }
    append(out, plain, (size_t)(at - plain));
    append_escape(out, byte);
    plain = ++at;
  }
  append(out, plain, (size_t)(at - plain));
  append(out, "\"", 1);
}

void sh_write_json(sh_writer *out, sh_json json) {
  SH_ASSERT(!json.error, "cannot write an invalid value: %s", json.error);
  start(out, json.text.ptr ? json.text : sh_str("null"));
}

sh_slice sh_written(const sh_writer *out) {
  SH_ASSERT(out->len && !out->depth,
            "the JSON is empty, or its begins and ends do not match");
  return (sh_slice){out->ptr, out->len};
}
