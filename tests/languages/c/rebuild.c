// Takes a JSON payload apart with the SDK's reader, and puts it together again
// with its writer. A few other payloads ask for something else.

#include "stagehost.h"

#include <stdio.h>
#include <string.h>

static bool flag;
static int small = 7;
static int64_t large;
static const char *pointer = "";
static sh_json any;

static void copy(sh_writer *out, sh_json json) {
  bool truth;
  int64_t integer;
  double number;
  sh_slice text;
  sh_json_cursor at = sh_json_items(json);
  if (json.type == SH_JSON_OBJECT) {
    sh_begin_object(out);
    while (sh_json_next(&at) && sh_json_string(at.key, &text))
      copy(sh_key_slice(out, text), at.value);
    sh_end_object(out);
  } else if (json.type == SH_JSON_ARRAY) {
    sh_begin_array(out);
    while (sh_json_next(&at))
      copy(out, at.value);
    sh_end_array(out);
  } else if (sh_json_bool(json, &truth)) {
    sh_write_bool(out, truth);
  } else if (sh_json_integer(json, &integer)) {
    sh_write_integer(out, integer);
  } else if (sh_json_number(json, &number)) {
    sh_write_number(out, number);
  } else if (sh_json_string(json, &text)) {
    sh_write_string(out, text);
  } else {
    sh_write_json(out, json);
  }
}

static sh_verdict process(sh_slice payload) {
  sh_writer out = {0};
  if (sh_is(payload, "print")) {
    // This would overwrite the WASI adapter's state, if that were in the arena.
    memset(sh_alloc(100000), 0xFF, 100000);
    fprintf(stderr, "printed from C\n");
    sh_write_null(&out);
  } else if (sh_is(payload, "config")) {
    sh_begin_array(&out);
    sh_write_bool(&out, flag);
    sh_write_integer(&out, small);
    sh_write_integer(&out, large);
    sh_write_string(&out, sh_str(pointer));
    sh_write_json(&out, any);
    sh_end_array(&out);
  } else {
    sh_json json = sh_json_at(sh_json_parse(payload), pointer);
    if (json.error)
      return sh_drop("invalid");
    copy(&out, json);
  }
  sh_set_payload(sh_written(&out));
  return sh_continue();
}

SH_STAGE(.process = process,
         .config = SH_CONFIG(SH_OPTIONAL("flag", &flag),
                             SH_OPTIONAL("small", &small),
                             SH_OPTIONAL("large", &large),
                             SH_OPTIONAL("pointer", &pointer),
                             SH_OPTIONAL("any", &any)));
