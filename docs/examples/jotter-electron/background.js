// background.js
import { openJotter } from "./jotter.js";

const jotter = await openJotter(process.argv[2], () => {});
console.log(await jotter.runUntilIdle());
await jotter.close();
