#include "stagehost.h"

static double min;

static sh_verdict keep(sh_slice payload) {
  sh_json value = sh_json_at(sh_json_parse(payload), "/temperature");
  double degrees;
  if (!sh_json_number(value, &degrees))
    return sh_fail("%s", value.error ? value.error : "no temperature");
  return degrees >= min ? sh_continue() : sh_drop("too_cold");
}

SH_STAGE(.process = keep, .config = SH_CONFIG(SH_REQUIRED("min", &min)));
