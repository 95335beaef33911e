#!/bin/sh
# Prepares a copy of the example world in which every category has something to do.
# Usage: demo.sh QUIETWORK FOLDER
set -eu
quietwork=$1 folder=$2 examples=$(cd "$(dirname "$0")" && pwd)

mkdir -p "$folder"
cp -R "$examples/world" "$examples/inbox" "$folder"
cd "$folder/world"
printf '[categories.external_imports]\nsources = [{ folder = "../inbox" }]\n' > quietwork.toml
"$quietwork" categories grant external_imports > /dev/null

# Index it, then change a page that another is derived from.
"$quietwork" once --only revalidation_processing --no-embeddings > /dev/null
sed 's/4200/4350/; s/Edda Marsh/Edda Moss/' "$examples/world/Places/Gullhaven.md" > Places/Gullhaven.md
