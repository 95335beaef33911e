// What the compiler accepts and refuses. `npm run lint` checks this file, and nothing executes it.
import type { RunContext, Runtime } from "../../proto/node/src/index.js";

export async function calls(runtime: Runtime, run: RunContext): Promise<unknown[]> {
  const count = await runtime.task("count", (_, { page }: { page: string }) => page.length);
  const tidy = await runtime.task("tidy", async () => {});

  const words: number = await (await count.using({ priority: 1 }).enqueue({ page: "a" })).result();
  const nothing: null = await (await tidy.enqueue()).result();
  const child: number = await (await run.spawn(count, { page: "a" })).result();
  const dated: { at: string } = await run.step("date", async (ms: number) => ({ at: new Date(ms) }), 0);
  const answer: boolean = await run.receive("delete", Boolean, { timeout: "7d" });
  const size: { width: number } = await run.receive<{ width: number }>("size", { required: ["width"] });
  const tried: number = await run.using({ retry: { attempts: 5 }, timeout: 30 }).step("double", (n: number) => 2 * n, 1);

  // @ts-expect-error: the message is a number.
  const name: string = await run.receive("name", Number);
  // @ts-expect-error: a date is not JSON.
  await run.receive("when", Date);
  // @ts-expect-error: the argument has the wrong type.
  await count.enqueue({ page: 1 });
  // @ts-expect-error: the argument is missing.
  await count.enqueue();
  // @ts-expect-error: the argument is misspelled.
  await run.spawn(count, { paeg: "a" });
  // @ts-expect-error: the function takes a number.
  await run.step("double", (n: number) => 2 * n, "1");
  // @ts-expect-error: the result is a number.
  const text: string = await (await count.enqueue({ page: "a" })).result();
  return [words, nothing, child, dated, text, answer, size, tried, name];
}
