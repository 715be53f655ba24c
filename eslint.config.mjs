import { realpathSync } from "node:fs";
import { createRequire } from "node:module";
import process from "node:process";

// The repository has no node_modules, so these come from beside eslint itself.
const besideEslint = createRequire(realpathSync(process.argv[1]));

export default [
  { ignores: ["target/", "**/.stagehost/"] },
  besideEslint("@eslint/js").configs.recommended,
  ...besideEslint("typescript-eslint").configs.recommended,
  // tsc knows the browser's globals, and checks these files for undefined names.
  { files: ["host/assets/*.js"], rules: { "no-undef": "off" } },
];
