#include "stagehost.h"

// Far below what the host holds between flushes, and enough for downstream to
// work in groups.
enum { FLUSH_ITEMS = 1000, FLUSH_BYTES = 1024 * 1024 };

static const char *field = "";

static sh_verdict check(void) {
  const char *error = sh_json_pointer_error(field);
  return error ? sh_fail("`field`: %s", error) : sh_continue();
}

static sh_verdict split(sh_slice payload) {
  // The whole payload is checked first, since a flushed child cannot be undone.
  sh_json array = sh_json_at(sh_json_parse(payload), field);
  if (array.error)
    return sh_fail("the payload is %s", array.error);
  if (array.type != SH_JSON_ARRAY)
    return *field ? sh_fail("the payload has no array at `%s`", field)
                  : sh_fail("the payload is not an array; set `field` to one");

  size_t items = 0, bytes = 0;
  for (sh_json_cursor at = sh_json_items(array); sh_json_next(&at);) {
    if (items == FLUSH_ITEMS || bytes >= FLUSH_BYTES) {
      sh_flush();
      items = bytes = 0;
    }
    sh_emit(at.value.text);
    items++;
    bytes += at.value.text.len;
  }
  return sh_drop("split");
}

SH_STAGE(.process = split, .init = check,
         .config = SH_CONFIG(SH_OPTIONAL("field", &field)));
