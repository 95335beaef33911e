/** Finding the `quietwork` program: the one in this platform's package, or else the one on the PATH. */

import { createRequire } from "node:module";
import { dirname, join } from "node:path";

const PLATFORMS = ["darwin-arm64", "darwin-x64", "linux-arm64", "linux-x64", "win32-x64"];
const PLATFORM = `${process.platform}-${process.arch}`;
const PYTHON_PACKAGE = "Quietwork's Python package, and put `quietwork` on the PATH or pass it as `command`";

export interface ServerProgram {
  program: string;
  firstArguments: string[];
  /** The message for an error of `spawn`, with what to do about it. */
  explain: (error: Error) => string;
}

export function findServer(command: readonly string[] | undefined, { notes }: { notes: boolean }): ServerProgram {
  const packaged = command || notes ? undefined : packagedServer();
  const [program = packaged ?? "quietwork", ...firstArguments] = command ?? [];
  const explain = (error: Error): string => {
    const failure = `${program} cannot be started: ${error.message}`;
    return command ? failure : `${failure}. ${advice(packaged, notes)}`;
  };
  return { program, firstArguments, explain };
}

function packagedServer(): string | undefined {
  try {
    const manifest = createRequire(import.meta.url).resolve(`quietwork-${PLATFORM}/package.json`);
    // Electron reads files from its archive, but a program can only run from the folder beside it.
    const folder = dirname(manifest).replace(/\.asar(?=[\\/])/, ".asar.unpacked");
    return join(folder, "server", process.platform === "win32" ? "quietwork.exe" : "quietwork");
  } catch {
    return undefined;
  }
}

function advice(packaged: string | undefined, notes: boolean): string {
  if (notes) return `For tasks alone, pass \`notes: false\`. For notes, install ${PYTHON_PACKAGE}.`;
  if (packaged?.includes(".asar.unpacked")) return `Have your packager unpack node_modules/quietwork-${PLATFORM}.`;
  if (!packaged && PLATFORMS.includes(PLATFORM)) return `Install the package quietwork-${PLATFORM}, which holds the server.`;
  if (packaged) return `Install quietwork-${PLATFORM} again. On Linux without glibc, install ${PYTHON_PACKAGE}.`;
  return `No package holds a server for ${PLATFORM}. Install ${PYTHON_PACKAGE}.`;
}
