// Reads the stage's config into its table of fields.

#include "internal.h"

#include <limits.h>
#include <string.h>

// Returns NULL, or what the value should have been.
static const char *store(const sh_field *field, sh_json value) {
  int64_t integer;
  sh_slice text;
  switch (field->type) {
  case SH_FIELD_BOOL:
    return sh_json_bool(value, field->target) ? NULL : "true or false";
  case SH_FIELD_INT:
    if (!sh_json_integer(value, &integer) || integer < INT_MIN ||
        integer > INT_MAX)
      return "a 32-bit integer";
    *(int *)field->target = (int)integer;
    break;
  case SH_FIELD_INT64:
    return sh_json_integer(value, field->target) ? NULL : "a 64-bit integer";
  case SH_FIELD_DOUBLE:
    return sh_json_number(value, field->target) ? NULL : "a number";
  case SH_FIELD_STRING:
    if (!sh_json_string(value, &text))
      return "a string";
    if (memchr(text.ptr, '\0', text.len))
      return "a string without NUL";
    *(const char **)field->target = sh_cstr(text);
    break;
  case SH_FIELD_JSON:
    *(sh_json *)field->target = value;
    break;
  }
  return NULL;
}

static sh_verdict refuse_unknown(const sh_field *fields, sh_slice key) {
  sh_slice known = sh_str("no config");
  for (size_t i = 0; fields[i].name; i++)
    known = i ? sh_format("%.*s, `%s`", SH_ARG(known), fields[i].name)
              : sh_format("`%s`", fields[i].name);
  return sh_fail("unknown key `%.*s`; this stage takes %.*s", SH_ARG(key),
                 SH_ARG(known));
}

sh_verdict sh_read_config(const sh_field *fields, sh_slice text) {
  static const sh_field none[] = {{0}};
  if (!fields)
    fields = none;
  sh_json config = sh_json_parse(text);
  if (config.type != SH_JSON_OBJECT)
    return sh_fail("the config is %s",
                   config.error ? config.error : "not a table");

  size_t count = 0;
  while (fields[count].name)
    count++;
  bool *given = memset(sh_alloc(count * sizeof(bool)), 0, count * sizeof(bool));

  for (sh_json_cursor at = sh_json_items(config); sh_json_next(&at);) {
    sh_slice key = SH_NONE;
    sh_json_string(at.key, &key);
    size_t i = 0;
    while (i < count && !sh_is(key, fields[i].name))
      i++;
    if (i == count)
      return refuse_unknown(fields, key);
    // The value may be a secret, so it is not quoted.
    const char *wanted = store(&fields[i], at.value);
    if (wanted)
      return sh_fail("`%s` must be %s", fields[i].name, wanted);
    given[i] = true;
  }
  for (size_t i = 0; i < count; i++)
    if (fields[i].required && !given[i])
      return sh_fail("missing key `%s`", fields[i].name);
  return sh_continue();
}
